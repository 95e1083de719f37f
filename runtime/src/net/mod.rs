//! One connection: its address, its socket, TLS, and the counted channel that protocols talk through.

pub mod address;
mod channel;
mod identity;
mod spin;
mod stream;
mod tls;
mod transport;

pub use channel::Channel;
pub use identity::{Credential, Fingerprint, Identity, read_small_file};
pub use stream::Disconnected;
pub use tls::{Authorities, ClientTls, ServerTls, Trust};
pub use transport::Transport;
