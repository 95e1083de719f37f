//! Two servers behind HAProxy, configured as docs/guides/load-balancing.md says.

use crate::model::Model;
use crate::process::{Process, succeeds};
use crate::strangers::vacant;
use std::process::Command;

#[test]
#[ignore = "needs haproxy on the PATH; .ci/run installs it"]
fn two_servers_share_the_load_and_one_may_stop() {
    let (model, (front, _held)) = (Model::small(), vacant());
    let [(mut first, one), (second, two)] = [(); 2].map(|()| Process::server(&model, "--tls"));
    let documented =
        include_str!("../../../docs/guides/load-balancing.md").split_once("```haproxy\n").unwrap().1;
    let config = documented.split_once("```").unwrap().0;
    let config =
        config.replace("10.0.0.1:7000", &one).replace("10.0.0.2:7000", &two).replace("*:7000", &front);
    model.write("haproxy.cfg", config);
    let _balancer =
        Process::start(Command::new("haproxy").args(["-db", "-f"]).arg(model.path("haproxy.cfg")));

    let connect = format!("--connect {front} --fingerprint {}", first.line_after("fingerprint "));
    (0..4).for_each(|_| succeeds(&model, &format!("plan.bin {connect}")));
    for server in [&first, &second] {
        server.line_after("served 2 inferences");
    }
    first.signal("TERM");
    assert!(first.wait().success());
    (0..2).for_each(|_| succeeds(&model, &connect));
    let expected = ["fingerprint", "listening", "served", "sent the plan"];
    assert!(
        second.log().lines().all(|line| expected.iter().any(|part| line.contains(part))),
        "health checks are silent"
    );
}
