mod cheating;
mod honest;

use super::{BaseOts, Ots};
use crate::channel::Channel;
use crate::random::Domain;
use crate::resources::Resources;
use anyhow::Result;
use ufo_ir::ot::{Demand, OtSource};
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

async fn connect(channel: &mut Channel, role: Role, source: OtSource, demand: Demand) -> Result<Ots> {
    let domain = Domain::new(b"test");
    let base = BaseOts::run(channel, Threads::ONE, domain, demand.sender, role).await?;
    Ots::connect(channel, domain, base, (source, demand), Resources::MINIMAL).await
}
