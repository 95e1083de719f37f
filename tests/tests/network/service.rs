//! The deployment of docs/guides/service.md, with its real parts, while they fail and change.

use crate::eventually;
use crate::model::{Model, client};
use crate::process::{Process, prints};
use crate::strangers::vacant;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use ufo_run::{ClientTls, Connection, ErrorKind, Identity, Inputs, Tally, Token, Trust};

const GUIDE: &str = include_str!("../../../docs/guides/service.md");
const CLIENTS: usize = 30;
/// Three clients share each token, and so race for its last queries.
const TOKENS: usize = 10;
const QUOTA: u64 = 90;

fn documented(language: &str) -> &'static str {
    GUIDE.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

fn token(nth: usize) -> String {
    format!("the token with the number {nth}")
}

#[test]
#[ignore = "needs haproxy and redis-server on the PATH; .ci/run installs them"]
fn no_answer_is_wrong_and_no_quota_is_passed_through_a_kill_a_restart_and_an_upgrade() {
    let (old, (front, _front), (store, _store)) = (Model::small(), vacant(), vacant());
    let new = old.upgraded(1);
    old.save_as(old.path("models/main.bin"));
    old.write("tokens", Vec::from_iter((0..TOKENS).map(token)).join("\n"));
    let fingerprint = Identity::load_or_create(&old.path("server.key")).unwrap().fingerprint();

    old.write("redis.conf", documented("redis").replace("10.0.0.9", "127.0.0.1"));
    let start_redis = || {
        let port = store.rsplit(':').next().unwrap();
        let arguments = ["redis.conf", "--port", port, "--dir", "."];
        Process::start(Command::new("redis-server").args(arguments).current_dir(old.path("")))
    };
    let (redis, store_flag) = (start_redis(), format!("--quota-store redis://:PASSWORD@{store}"));
    let flags = format!(
        "--models models --key server.key --token-file tokens --metrics 127.0.0.1:0 --max-queries {QUOTA}"
    );
    let mut servers =
        Vec::from_iter((0..3).map(|_| Process::server(&old, &format!("{flags} {store_flag} --timeout 60"))));
    let mut config = documented("haproxy").replace("*:7000", &front);
    for (nth, (server, address)) in (1..).zip(&servers) {
        let health = server.line_after("metrics on http://127.0.0.1:").replace("/metrics", "");
        config = config.replace(
            &format!("10.0.0.{nth}:7000 check port 9100"),
            &format!("{address} check port {health}"),
        );
    }
    old.write("haproxy.cfg", config);
    let _balancer = Process::start(Command::new("haproxy").args(["-db", "-f"]).arg(old.path("haproxy.cfg")));

    let (answered, upgraded) = ([(); TOKENS].map(|()| AtomicU64::new(0)), AtomicU64::new(0));
    let total = || answered.iter().map(|count| count.load(Ordering::Relaxed)).sum::<u64>();
    // Clients wait for each event in turn, so that all three fall into the middle of the run.
    let (allowed, start) = (AtomicU64::new(150), Instant::now());
    let run_client = |nth: usize| {
        let mut options = client(1);
        (options.token, options.tls) =
            (Token::new(&token(nth % TOKENS)).ok(), ClientTls::new(Trust::Pinned(fingerprint), None).ok());
        let mut connection = None;
        for seed in 0.. {
            eventually("the next event", || total() < allowed.load(Ordering::Relaxed));
            let rows = old.inputs(1, seed);
            let outcome = connection
                .take()
                .map_or_else(|| Connection::follow(&front, &options, nth % 2), Ok)
                .and_then(|opened| {
                    connection
                        .insert(opened)
                        .infer(Inputs::of_rows(rows.clone(), &old.plan), &Tally::default())
                });
            match outcome.map_err(|error| (ErrorKind::of(&error), error)) {
                Ok(answers) => {
                    let is_new = connection.as_ref().unwrap().current_plan().id() == new.plan.id();
                    assert_eq!(answers.rows, [if is_new { &new } else { &old }.answer(&rows[0])]);
                    upgraded.fetch_add(is_new.into(), Ordering::Relaxed);
                    answered[nth % TOKENS].fetch_add(1, Ordering::Relaxed);
                }
                Err((ErrorKind::Quota, _)) => return,
                Err((ErrorKind::Busy | ErrorKind::Disconnected, _)) if start.elapsed().as_secs() < 300 => {
                    std::thread::sleep(Duration::from_millis(100))
                }
                Err((_, error)) => panic!("{error:#}"),
            }
        }
    };
    let _redis = std::thread::scope(|scope| {
        (0..CLIENTS).for_each(|nth| _ = scope.spawn(move || run_client(nth)));
        let reach = |count: u64| {
            allowed.store(count + 100, Ordering::Relaxed);
            eventually(&format!("{count} answers"), || total() >= count);
        };
        reach(60);
        drop(servers.remove(0));
        reach(200);
        drop(redis);
        eventually("a client is refused", || {
            servers.iter().any(|(server, _)| server.log().contains("cannot count"))
        });
        let redis = start_redis();
        reach(340);
        new.save_as(old.path("models/main.bin"));
        servers.iter().for_each(|(server, _)| server.reload());
        allowed.store(u64::MAX, Ordering::Relaxed);
        redis
    });

    let counts = answered.each_ref().map(|count| count.load(Ordering::Relaxed));
    assert!(counts.iter().all(|count| (QUOTA / 2..=QUOTA).contains(count)), "{counts:?}");
    assert!(upgraded.into_inner() > 0);
    let usage = prints(&old, &format!("--usage {store_flag} --token-file tokens"));
    assert_eq!(
        usage.lines().filter(|line| line.trim().starts_with(&format!("{QUOTA} "))).count(),
        TOKENS,
        "{usage}"
    );
}
