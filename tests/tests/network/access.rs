//! TLS, tokens, client certificates and the cap on queries.

use crate::model::{Model, client};
use crate::process::{Process, command, fails, succeeds};
use crate::proxy::{Link, Proxy};
use crate::{mentions, message};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use std::os::unix::fs::PermissionsExt;
use ufo_run::Token;

const TOKENS: [&str; 2] = ["the-first-clients-secret", "the-second-clients-secret"];

/// Writes `AUTHORITY.pem`, and for each holder a `.pem` for `localhost` and a `.key`.
fn issue(model: &Model, authority: &str, holders: &[&str]) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, authority);
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    model.write(&format!("{authority}.pem"), issuer.pem());
    for holder in holders {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &issuer).unwrap();
        model.write(&format!("{holder}.pem"), certificate.pem());
        model.write(&format!("{holder}.key"), key.serialize_pem());
        // ECDSA signs at random, so this one differs only where a forged twin would.
        let twin = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &issuer).unwrap();
        assert_ne!(twin.der(), certificate.der());
        model.write(&format!("{holder}-twin.pem"), twin.pem());
    }
}

#[test]
fn a_key_is_made_once_and_clients_pin_it() {
    let model = Model::small();
    let fingerprint = Process::server(&model, "--tls").0.line_after("fingerprint ");
    assert_eq!(model.path("plan.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (server, address) = Process::server(&model, "--tls");
    assert_eq!(server.line_after("fingerprint "), fingerprint);

    let proxy = Proxy::start(&address, Link::Sound);
    succeeds(
        &model,
        &format!("plan.bin --connect {} --fingerprint {fingerprint} --stats s.json", proxy.address),
    );
    assert!(!proxy.finish().concat().windows(7).any(|window| window == b"UFO 2PC"));
    let stats: serde_json::Value = serde_json::from_slice(&model.read("s.json")).unwrap();
    assert_eq!(stats["bytes"]["total"], model.predicted(2).total());

    let connect = |address: &str| format!("--connect {address} --input x.npy");
    let wrong = format!("--fingerprint {}", "AB:".repeat(32));
    fails(&model, &format!("{} {wrong}", connect(&address)), &["pinned fingerprint"]);
    fails(&model, &format!("{} --ca plan.key", connect(&address)), &["self-signed", "--fingerprint"]);
    fails(&model, &connect(&address), &["requires TLS", "--fingerprint"]);
    let (_plain, address) = Process::server(&model, "");
    fails(&model, &format!("{} {wrong}", connect(&address)), &["does not speak TLS"]);
}

#[test]
fn authorities_vouch_for_both_parties() {
    let model = Model::small();
    issue(&model, "ca", &["server", "alice", "bob"]);
    issue(&model, "other", &["mallory"]);
    let arguments = "--cert server.pem --key server.key --client-ca ca.pem --max-queries 2";
    let (server, address) = Process::server(&model, arguments);
    let named = format!("--connect {}", address.replace("127.0.0.1", "localhost"));
    let holder = |name: &str| format!("--cert {name}.pem --key {name}.key");
    succeeds(&model, &format!("{named} --ca ca.pem {}", holder("alice")));
    server.line_after("(certificate ");
    for (arguments, cause) in [
        (format!("{named} --ca ca.pem {}", holder("alice")), "0 queries left"),
        (format!("{named} --ca ca.pem --cert alice-twin.pem --key alice.key"), "0 queries left"),
        (format!("{named} --ca ca.pem"), "pass --cert and --key"),
        (format!("{named} --ca ca.pem {}", holder("mallory")), "does not trust"),
        (format!("{named} --ca other.pem {}", holder("bob")), "is not trusted"),
        (format!("--connect {address} --ca ca.pem {}", holder("bob")), "not valid for name"),
        (format!("{named} --ca ca.pem --cert bob.pem --key alice.key"), "does not fit"),
        (format!("{named} --ca ca.pem --cert bob.pem"), "no unencrypted private key"),
        (format!("{named} --ca plan.bin"), "as PEM"),
        (named.clone(), "requires TLS"),
    ] {
        fails(&model, &format!("{arguments} --input x.npy"), &[cause]);
    }
    succeeds(&model, &format!("{named} --ca ca.pem {}", holder("bob")));
}

#[test]
fn unsupported_keys_and_certificates_are_not_called_a_misfit() {
    use rcgen::PublicKeyData;
    let model = Model::small();
    issue(&model, "ca", &["server"]);
    let der = |tag: u8, parts: &[&[u8]]| {
        let body = parts.concat();
        [&[tag][..], if body.len() < 128 { &[] } else { &[0x81] }, &[body.len() as u8], &body].concat()
    };
    let pem = |label: &str, der: Vec<u8>| pem::encode(&pem::Pem::new(label, der));
    // A key of SEC 1 on the curve P-521.
    let curve = der(0xa0, &[&der(6, &[&[0x2b, 0x81, 4, 0, 0x23]])]);
    model.write("p521.key", pem("EC PRIVATE KEY", der(0x30, &[&[2, 1, 1], &der(4, &[&[1; 66]]), &curve])));
    // In version 1, the serial number comes first.
    let (key, empty) = (KeyPair::generate().unwrap().subject_public_key_info(), der(0x30, &[]));
    let body = der(0x30, &[&[2, 1, 7], &empty.repeat(4), &key]);
    model.write("old.pem", pem("CERTIFICATE", der(0x30, &[&body, &empty, &[3, 2, 0, 0]])));
    for (files, cause) in
        [("server.pem --key p521.key", "P-256"), ("old.pem --key server.key", "version 3 is needed")]
    {
        fails(&model, &format!("plan.bin --listen 127.0.0.1:0 --cert {files}"), &[cause]);
    }
}

#[test]
fn tokens_admit_clients_and_stay_out_of_the_log() {
    let model = Model::small();
    model.write("tokens", format!("# Ann\n{}\n\n# Ben\r\n{}\r\n", TOKENS[0], TOKENS[1]));
    model.write("second", TOKENS[1]);
    model.write("wrong", "some-other-clients-secret");
    model.write("short", "# Too short\nsecret");
    let (server, address) = Process::server(&model, "--token-file tokens");
    let connect = format!("--connect {address} --input x.npy");
    fails(&model, &connect, &["requires a token", "UFO_TOKEN"]);
    fails(&model, &format!("plan.bin {connect} --token-file wrong"), &["requires a token"]);
    fails(&model, "plan.bin --listen 127.0.0.1:0 --token-file short", &["line 2", "16 characters"]);
    succeeds(&model, &format!("--connect {address} --token-file second"));
    assert!(command(&model, &connect).env("UFO_TOKEN", TOKENS[0]).output().unwrap().status.success());
    server.line_after("(token 2): served 2");
    server.line_after("(token 1): served 2");
    assert!(!server.log().contains("secret"));
}

#[test]
fn the_query_cap_holds_across_connections_and_refunds_what_was_not_used() {
    let model = Model::small();
    model.write("tokens", TOKENS.join("\n"));
    let (server, address) = Process::server(&model, "--token-file tokens --max-queries 4");
    let options = |token: usize, inferences| {
        let mut options = client(inferences);
        options.token = Token::new(TOKENS[token]).ok();
        options
    };
    let mut first = model.connect(&address, &options(0, 3)).unwrap();
    mentions(&message(model.connect(&address, &options(0, 2))), &["1 query left"]);
    model.query(&mut first, 1, 0).unwrap();
    drop(first);
    server.line_after("after 1 of 3 inferences");
    model.visit(&address, &options(0, 3)).unwrap();
    mentions(&message(model.connect(&address, &options(0, 1))), &["0 queries left"]);
    model.visit(&address, &options(1, 4)).unwrap();
}

#[test]
fn whatever_the_weights_worked_for_is_charged() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "--max-queries 9");
    let mut prepared = model.connect(&address, &client(5)).unwrap();
    (0..3).for_each(|_| prepared.prepare().unwrap());
    drop(prepared);
    server.line_after("after 0 of 5 inferences");
    mentions(&message(model.connect(&address, &client(9))), &["6 queries left"]);
    drop(model.connect(&address, &client(4)).unwrap());
    server.line_after("after 0 of 4 inferences");
    mentions(&message(model.connect(&address, &client(9))), &["5 queries left"]);
}
