//! Metrics, health and the log as JSON.

use crate::model::{Model, client};
use crate::process::{Process, fails, succeeds};
use crate::strangers::converse;
use crate::{eventually, mentions};
use serde_json::Value;
use std::net::TcpStream;

pub fn get(address: &str, path: &str, headers: &str) -> String {
    let request = format!("GET {path} HTTP/1.1\r\n{}\r\n\r\n", headers.replace('\n', "\r\n"));
    String::from_utf8_lossy(&converse(TcpStream::connect(address).unwrap(), request.as_bytes())).into()
}

#[test]
fn metrics_count_what_happened_and_health_fails_while_draining() {
    let model = Model::small();
    model.write("token", "0123456789abcdef");
    let flags = "--metrics 127.0.0.1:0 --log json --token-file token --max-queries 9 --timeout 600";
    let (mut server, address) = Process::server(&model, flags);
    let monitor = server.line_after("metrics on http://");
    let ask = |path| get(monitor.split('/').next().unwrap(), path, "Host: localhost");
    mentions(&ask("/metrics"), &["200 OK", "ufo_inferences_total{model=\"plan\"} 0"]);
    succeeds(&model, &format!("--connect {address} --token-file token"));
    fails(&model, &format!("--connect {address} --model strange --input x.npy"), &["token"]);
    eventually("all three connections are logged", || server.log().matches("\"outcome\"").count() == 3);
    let metrics = ask("/metrics");
    mentions(
        &metrics,
        &[
            "ufo_inferences_total{model=\"plan\"} 2",
            "ufo_connections_total{model=\"\",outcome=\"denied\"} 1",
            "ufo_phase_seconds_count{model=\"plan\",phase=\"online\",outcome=\"ok\"} 1",
            "ufo_running_connections{model=\"plan\"} 0",
            "ufo_quota_store_seconds_count{outcome=\"ok\"} 1",
        ],
    );
    mentions(&ask("/usage"), &["\"token\":1,\"queries\":2"]);
    mentions(&get(monitor.split('/').next().unwrap(), "/usage", "Host: rebound.example"), &["403"]);

    let mut options = client(1);
    options.token = ufo_run::Token::new("0123456789abcdef").ok();
    let mut running = model.connect(&address, &options).unwrap();
    mentions(&ask("/healthz"), &["200 OK"]);
    server.signal("TERM");
    server.line_after("stopping");
    mentions(&ask("/healthz"), &["503"]);
    model.query(&mut running, 1, 0).unwrap();
    assert!(server.wait().success());

    let log = server.log();
    let records = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let served = records.iter().find(|record| record["inferences"] == 2).unwrap();
    assert!(served["model"] == "plan" && served["token"] == 1 && served["time"].is_string(), "{served}");
    assert!(!(log + &metrics).contains("0123456789abcdef") && !metrics.contains("strange"));
}
