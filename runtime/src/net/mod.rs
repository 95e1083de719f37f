//! One connection: its address, its socket and TLS.

mod abort;
pub mod address;
mod identity;
mod socket;
mod spin;
mod stream;
mod tls;

pub use abort::Abort;
pub use identity::{Credential, Fingerprint, Identity, read_small_file};
pub use socket::Socket;
pub use stream::is_closed;
pub use tls::{Authorities, ClientTls, ServerTls, Trust};
