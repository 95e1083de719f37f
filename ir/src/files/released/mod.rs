//! The file formats of earlier releases, and their migrations to today's types.
//!
//! A body is its types' fields and variants in order, so **the types here never change**. When a type
//! of the IR changes, only the expression that builds it here does.

/// Declares frozen types, each followed by the value that it migrates to. In that expression, every
/// field is already migrated.
macro_rules! frozen {
    () => {};
    (
        struct $name:ident { $($field:ident: $type:ty),* $(,)? } -> $target:ty = $build:expr;
        $($rest:tt)*
    ) => {
        #[derive(Clone, serde::Serialize, serde::Deserialize)]
        pub struct $name { $(pub $field: $type),* }

        impl Migrate<$target> for $name {
            fn migrate(self) -> $target {
                $(let $field = self.$field.migrate();)*
                $build
            }
        }
        frozen! { $($rest)* }
    };
    (
        enum $name:ident -> $target:ty { $($variant:ident $({ $($field:ident: $type:ty),* })? => $build:expr,)* }
        $($rest:tt)*
    ) => {
        #[derive(Clone, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant $({ $($field: $type),* })?),* }

        impl Migrate<$target> for $name {
            fn migrate(self) -> $target {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        $($(let $field = $field.migrate();)*)?
                        $build
                    })*
                }
            }
        }
        frozen! { $($rest)* }
    };
}

mod parts;
mod retune;
mod version_1;
mod version_2;

use super::envelope::{self, PLAN, WEIGHTS};
use super::{MAX_PLAN_BYTES, MAX_WEIGHTS_BYTES};
use crate::plan::{Plan, PlanId};
use crate::weights::Weights;
use anyhow::Result;

/// A plan of an earlier `version`, whose file has the checksum `id`. It is not yet verified.
pub fn plan(version: u32, body: &[u8], id: PlanId) -> Result<Plan> {
    let (plan, were_lattice): (version_2::Plan, _) = if version == 1 {
        let plan: version_1::Plan = envelope::decode::<_, MAX_PLAN_BYTES>(&PLAN, body)?;
        let layers = plan.lattice_layers();
        (version_1::upgrade(plan, id), layers)
    } else {
        (envelope::decode::<_, MAX_PLAN_BYTES>(&PLAN, body)?, Vec::new())
    };
    // Also a plan of version 1 had an identity in version 2, which weights that were written then name.
    // With lattice layers it is lost, but such weights were saved beside a plan of version 2.
    let id = envelope::checksum(&envelope::seal_as(&PLAN, 2, &plan));
    let mut plan: Plan = plan.migrate();
    plan.former_ids.push(id);
    retune::lattice_layers(&mut plan.program, &were_lattice)?;
    Ok(plan)
}

/// Weights of version 1 or 2, which have one form, and the plan that they name.
pub fn weights(body: &[u8]) -> Result<(PlanId, Weights)> {
    let (id, weights): (PlanId, parts::Weights) = envelope::decode::<_, MAX_WEIGHTS_BYTES>(&WEIGHTS, body)?;
    Ok((id, weights.migrate()))
}

trait Migrate<Target> {
    fn migrate(self) -> Target;
}

macro_rules! unchanged {
    ($($type:ty),*) => {$(
        impl Migrate<Self> for $type {
            fn migrate(self) -> Self {
                self
            }
        }
    )*};
}
unchanged!(bool, u8, u16, u32, usize, i32, i64, f32, f64, String, (u32, i32));

impl<Target, T: Migrate<Target>> Migrate<Vec<Target>> for Vec<T> {
    fn migrate(self) -> Vec<Target> {
        self.into_iter().map(T::migrate).collect()
    }
}

impl<Target, T: Migrate<Target>> Migrate<Option<Target>> for Option<T> {
    fn migrate(self) -> Option<Target> {
        self.map(T::migrate)
    }
}

impl<Target, T: Migrate<Target>, const N: usize> Migrate<[Target; N]> for [T; N] {
    fn migrate(self) -> [Target; N] {
        self.map(T::migrate)
    }
}
