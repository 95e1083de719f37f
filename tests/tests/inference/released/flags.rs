//! Every flag of each release, with the values that it took.

use crate::harness::Folder;

/// Each call is well formed, so it gets as far as its missing file.
const CALLS: &[&str] = &[
    "ufoc absent -o p.bin --emit-ir ir --report r.json --seed 3 --calib c --max-drop 1.5 --labels l",
    "ufoc absent --output p.bin --report r.html --mean -1,0,1 --std 1,2,3 --input-shape 1,3,8,8 --input-range -1,1",
    "ufoc absent --weight-bits 2 --act-bits 2 --residual-bits 2 --digit-bits 1 --linear ot --network lan",
    "ufoc absent --weight-bits 12 --act-bits 12 --residual-bits 12 --digit-bits 8 --linear lattice --network wan",
    "ufoc absent --budget 60MB --sensitivity gauss-newton --linear auto --network 500,10 --reveal output",
    "ufoc absent --budget 1.5gb --sensitivity hessian-trace --reveal label",
    "ufoc absent --disable winograd,fuse,residual,msb,reweight --finetune d --epochs 2 --no-augment",
    "ufoc inspect absent",
    "ufoc eval absent --model m --data d --weights w",
    "ufo-run absent --input x --weights w --output y.npy --stats s.json --timeout 0.5 --threads 2",
    "ufo-run absent --clear --input x",
    "ufo-run absent --listen 127.0.0.1:0 --tls --cert c --key k --client-ca a --token-file t",
    "ufo-run absent --listen 127.0.0.1:0 --plain-tcp --max-clients 1 --max-inputs 1 --max-queries 1 --idle-timeout 9",
    "ufo-run --connect 127.0.0.1:0 --input x --ca absent --cert c --key k --max-traffic 1GB --max-memory 1GB",
    "ufo-run absent --connect 127.0.0.1:0 --input x --fingerprint \
     00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff",
    // Since 769320b.
    "ufoc absent --pixels unit --bgr --resize 256 --no-import-check",
    "ufoc absent --pixels raw",
    "ufo-run absent --listen 127.0.0.1:0 --max-per-client 1 --max-memory 1GB",
    "ufo-run absent --input x --output mask.png",
];

#[test]
fn every_released_flag_is_understood() {
    let folder = Folder::new();
    for call in CALLS {
        assert!(folder.fail(1, call).contains("absent"), "{call}");
    }
    for program in ["ufoc", "ufo-run"] {
        let shells =
            ["bash", "elvish", "fish", "powershell", "zsh"].map(|shell| format!("--completions {shell}"));
        for flag in shells.iter().map(String::as_str).chain(["-h", "--help", "-V", "--version"]) {
            assert!(folder.succeed(&format!("{program} {flag}")).contains(program));
        }
    }
}
