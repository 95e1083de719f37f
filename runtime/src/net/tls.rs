//! Who trusts whom under TLS 1.3. Sessions are never resumed, so connections share no state.

use super::identity::{Fingerprint, Identity, provider, read_certificates};
use anyhow::{Context, Result, anyhow};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    Error, InvalidMessage, RootCertStore, ServerConfig, ServerConnection, SignatureScheme,
};
use std::path::Path;
use std::sync::Arc;
use ufo_io::ErrorKind::{Denied, Disconnected, Other};

/// Certificate authorities.
#[derive(Clone, Debug)]
pub struct Authorities(Arc<RootCertStore>);

impl Authorities {
    /// Reads a PEM file of one or more.
    pub fn load(path: &Path) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        let (added, _) = roots.add_parsable_certificates(read_certificates(path)?);
        anyhow::ensure!(added > 0, "{} holds no usable certificate", path.display());
        Ok(Self(Arc::new(roots)))
    }
}

/// How a client knows its server.
#[derive(Clone, Debug)]
pub enum Trust {
    /// By this certificate alone, whatever its names and dates.
    Pinned(Fingerprint),
    /// By a current certificate for the host's name, which one of these signed.
    SignedBy(Authorities),
}

/// A server's TLS settings.
#[derive(Clone, Debug)]
pub struct ServerTls(Arc<ServerConfig>);

impl ServerTls {
    /// With `clients`, every client must show a certificate that one of them signed.
    pub fn new(identity: Identity, clients: Option<Authorities>) -> Result<Self> {
        let verifier = match clients {
            Some(Authorities(roots)) => {
                WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.0)));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }

    pub(crate) fn connection(&self) -> Result<Connection> {
        Ok(ServerConnection::new(Arc::clone(&self.0))?.into())
    }
}

/// A client's TLS settings.
#[derive(Clone, Debug)]
pub struct ClientTls(Arc<ClientConfig>);

impl ClientTls {
    /// `identity` is for servers that ask for a certificate.
    pub fn new(trust: Trust, identity: Option<Identity>) -> Result<Self> {
        let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        let builder = match trust {
            Trust::SignedBy(Authorities(roots)) => builder.with_root_certificates(roots),
            Trust::Pinned(fingerprint) => {
                let pin = Pin { fingerprint, algorithms: provider().signature_verification_algorithms };
                builder.dangerous().with_custom_certificate_verifier(Arc::new(pin))
            }
        };
        let mut config = match identity {
            Some(Identity(pair)) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }

    pub(crate) fn connection(&self, host: &str) -> Result<Connection> {
        // The zone of a link-local address means nothing to the server.
        let name = ServerName::try_from(host.split('%').next().unwrap_or(host).to_owned())
            .with_context(|| format!("{host:?} is not a name that a certificate can hold"))?;
        Ok(ClientConnection::new(Arc::clone(&self.0), name)?.into())
    }
}

/// A TLS failure, with its remedy.
pub(super) fn explain(error: &Error, connection: &Connection) -> anyhow::Error {
    use AlertDescription::{AccessDenied, CertificateRequired, CertificateUnknown, DecryptError, UnknownCA};
    let (kind, advice) = match error {
        Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure) => {
            return anyhow!(Denied.says(
                "the server's certificate does not have the pinned fingerprint; check the address, and ask the \
                 server's operator for its fingerprint"
            ));
        }
        Error::InvalidCertificate(_) if matches!(connection, Connection::Client(_)) => (
            Denied,
            "the server's certificate is not trusted; check its names, dates and authority. If it is self-signed, \
             pass --fingerprint with what the server printed when it started, instead of --ca",
        ),
        Error::InvalidCertificate(_) => {
            (Denied, "the client's certificate is not trusted; check its dates and authority")
        }
        Error::NoCertificatesPresented => (Denied, "the client showed no certificate"),
        Error::AlertReceived(CertificateRequired) => {
            (Denied, "the server requires a certificate; pass --cert and --key")
        }
        Error::AlertReceived(
            AccessDenied
            | CertificateUnknown
            | DecryptError
            | UnknownCA
            | AlertDescription::BadCertificate
            | AlertDescription::CertificateExpired,
        ) => (Denied, "the peer does not trust this side's certificate"),
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            (Denied, "the peer does not speak TLS; check the port (on loopback, a server needs --tls for it)")
        }
        Error::DecryptError => (Disconnected, "the traffic was altered on its way"),
        _ => (Other, "TLS failed"),
    };
    anyhow!(kind.says(format!("{advice} ({error})")))
}

#[derive(Debug)]
struct Pin {
    fingerprint: Fingerprint,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if Fingerprint::of(certificate) == self.fingerprint {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
