//! One connection: its address, its socket, TLS, and the HTTP that browsers and monitors speak.

mod abort;
pub mod address;
pub mod http;
mod identity;
mod socket;
mod spin;
mod stream;
mod tls;
mod websocket;

pub use abort::Abort;
pub use identity::{Credential, Fingerprint, Identity, read_small_file};
pub use socket::Socket;
pub use stream::is_closed;
pub use tls::{Authorities, ClientTls, ServerTls, Trust};
