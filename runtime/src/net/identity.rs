//! Certificates with their keys, and fingerprints of certificates.

use anyhow::{Context, Result, anyhow, ensure};
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use std::fmt;
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

/// A system's whole bundle of authorities takes about 200 KB.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// The SHA-256 of a certificate. It prints as 64 hexadecimal digits, and parses with or without colons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub(super) fn of(der: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, der).as_ref());
        Self(bytes)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for Fingerprint {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits: Option<Vec<u32>> = text.chars().filter(|&c| c != ':').map(|c| c.to_digit(16)).collect();
        let digits = digits
            .filter(|digits| digits.len() == 64)
            .context("expected the 64 hexadecimal digits that the server prints when it starts")?;
        Ok(Self(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
    }
}

/// What a peer proved to be its own.
#[derive(Clone, Copy)]
pub struct Credential {
    pub certificate: Fingerprint,
    /// Only this names the peer: anyone can alter a certificate's ECDSA signature and keep it valid.
    pub public_key: Fingerprint,
}

impl Credential {
    pub(super) fn of(certificate: &CertificateDer) -> Result<Self> {
        let key = ParsedCertificate::try_from(certificate)?.subject_public_key_info();
        Ok(Self { certificate: Fingerprint::of(certificate), public_key: Fingerprint::of(&key) })
    }
}

/// A chain of certificates, and the private key of the first.
#[derive(Clone)]
pub struct Identity(pub(super) Arc<CertifiedKey>);

impl Identity {
    /// Reads two PEM files, which may be the same one.
    pub fn load(certificates: &Path, key: &Path) -> Result<Self> {
        let chain = read_certificates(certificates)?;
        // The parser's own errors quote the file, which is secret.
        let secret = PrivateKeyDer::from_pem_slice(read_small_file(key)?.as_bytes())
            .map_err(|_| anyhow!("{} holds no unencrypted private key in PEM form", key.display()))?;
        let (key, certificates) = (key.display(), certificates.display());
        let signer = provider().key_provider.load_private_key(secret).ok().with_context(|| {
            format!(
                "the key {key} is of a kind that is not supported, such as P-521; use ECDSA with P-256 or P-384, \
                 Ed25519, or RSA of 2048 to 4096 bits"
            )
        })?;
        ParsedCertificate::try_from(&chain[0])
            .map_err(|error| unusable(&error))
            .with_context(|| format!("cannot use the certificate {certificates}"))?;
        let pair = CertifiedKey::new(chain, signer);
        pair.keys_match()
            .with_context(|| format!("the key {key} does not fit the certificate {certificates}"))?;
        Ok(Self(Arc::new(pair)))
    }

    /// Reads a key and its certificate from one file. If there is none, it is made, self-signed
    /// and readable by its owner alone.
    pub fn load_or_create(path: &Path) -> Result<Self> {
        if !path.exists() {
            create(path).with_context(|| {
                format!("cannot make the key {}; name another place with --key", path.display())
            })?;
        }
        Self::load(path, path)
    }

    /// A new self-signed one, which lives only in memory.
    pub fn random() -> Result<Self> {
        let made = self_signed()?;
        let secret = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        Ok(Self(Arc::new(CertifiedKey::from_der(vec![made.cert.der().clone()], secret, &provider())?)))
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.0.cert[0])
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Identity({})", self.fingerprint())
    }
}

/// AES-128 comes first: it matches the protocols' security level, and is the fastest.
#[allow(deprecated, reason = "it lacks post-quantum key exchange, as the base OTs do")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| *suite != TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Why a certificate cannot be parsed. rustls gives the cause of this one only as text.
fn unusable(error: &rustls::Error) -> anyhow::Error {
    if error.to_string().contains("UnsupportedCertVersion") {
        anyhow!(
            "it is X.509 version 1, and version 3 is needed; issue it again with an extension, as with \
             `openssl x509 -req -extfile FILE` where FILE holds subjectAltName=DNS:HOST"
        )
    } else {
        anyhow!("it is damaged or not supported ({error}); issue it again")
    }
}

fn self_signed() -> Result<rcgen::CertifiedKey<rcgen::KeyPair>> {
    Ok(rcgen::generate_simple_self_signed(["ufo-run".into()])?)
}

fn create(path: &Path) -> Result<()> {
    let made = self_signed()?;
    let mut file = tempfile::NamedTempFile::new_in(path.parent().context("it has no folder")?)?;
    file.write_all((made.signing_key.serialize_pem() + &made.cert.pem()).as_bytes())?;
    file.as_file().sync_all()?;
    // Of two servers that start together, the second takes the first one's key.
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error.into()),
        _ => Ok(()),
    }
}

pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_small_file(path)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    chain.with_context(|| format!("{} holds no certificate in PEM form", path.display()))
}

/// The text of a key, a certificate or tokens.
pub fn read_small_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{} is above the limit of {MAX_FILE_BYTES} bytes",
        path.display()
    );
    // The decoder's own errors quote the file, which may be secret.
    let text = ufo_io::text::decode(&bytes).ok();
    let text = text.with_context(|| {
        format!("{} is not text in UTF-8 or UTF-16, as PEM and tokens are", path.display())
    })?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
