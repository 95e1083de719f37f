//! Counts in Redis or Valkey, which several servers share. Each is a hash of its own, and a script changes it.

use super::count::{Backend, Change, Count};
use anyhow::{Context, Result};
use redis::{Client, Connection, cmd};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

const PREFIX: &str = "ufo:queries:";
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_IDLE_CONNECTIONS: usize = 16;
/// [`Count::after`], with a refund as a negative number of queries.
const SCRIPT: &str = "
local window, queries, cap, lifetime = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local stored = redis.call('HMGET', KEYS[1], 'window', 'used')
local current, used = tonumber(stored[1] or 0), tonumber(stored[2] or 0)
if queries >= 0 and window > current then current, used = window, 0 end
if (queries < 0 and window ~= current) or (queries >= 0 and used + queries > cap) then return {current, used, 0} end
used = math.max(used + queries, 0)
redis.call('HSET', KEYS[1], 'window', current, 'used', used)
if lifetime > 0 then redis.call('EXPIRE', KEYS[1], lifetime) end
return {current, used, 1}";

pub struct Redis {
    client: Client,
    idle: Mutex<Vec<Connection>>,
}

impl Redis {
    /// It need not be running yet, but if it is, it must accept the password, and its certificate must be good.
    pub fn open(url: &str) -> Result<Self> {
        // The parser's error may quote the password.
        let client = Client::open(url).ok().context(
            "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/NUMBER], with a password's / written as %2F",
        )?;
        let redis = Self { client, idle: Mutex::default() };
        match redis.with(|connection| cmd("PING").exec(connection)) {
            Err(error) if is_lasting(&error) => Err(explained(error)),
            _ => Ok(redis),
        }
    }

    /// No command is sent twice, since one whose answer was lost may have run. So a connection is tried out first.
    fn with<R>(&self, work: impl FnOnce(&mut Connection) -> redis::RedisResult<R>) -> redis::RedisResult<R> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = idle().pop();
        let mut connection =
            match kept.and_then(|mut kept| cmd("PING").exec(&mut kept).is_ok().then_some(kept)) {
                Some(connection) => connection,
                None => self.client.get_connection_with_timeout(TIMEOUT)?,
            };
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        let result = work(&mut connection)?;
        let mut idle = idle();
        idle.push(connection);
        idle.truncate(MAX_IDLE_CONNECTIONS);
        Ok(result)
    }
}

/// Whether waiting for the store will not help. A failure of TLS comes as an error of I/O, and only its text tells.
fn is_lasting(error: &redis::RedisError) -> bool {
    let is_of_tls = error.to_string().to_lowercase().contains("certificate");
    is_of_tls || !error.is_io_error() && error.code() != Some("LOADING")
}

/// With a remedy, and without its source, which its text repeats.
fn explained(error: redis::RedisError) -> anyhow::Error {
    let text = error.to_string();
    let remedies = [
        ("UnknownIssuer", "; name its authority's certificate in $SSL_CERT_FILE"),
        ("CertificateRequired", "; set `tls-auth-clients no` there"),
    ];
    let remedy =
        remedies.into_iter().find(|(cause, _)| text.contains(cause)).map_or("", |(_, remedy)| remedy);
    anyhow::anyhow!("{text}{remedy}")
}

impl Backend for Redis {
    fn change(&self, key: &str, change: Change, lifetime: Option<u64>) -> Result<(Count, bool)> {
        let (window, queries, cap) = match change {
            Change::Reserve { window, queries, cap } => (window, i64::try_from(queries)?, cap),
            Change::Refund { window, queries } => (window, -i64::try_from(queries)?, 0),
        };
        let mut script = cmd("EVAL");
        script.arg((SCRIPT, 1, format!("{PREFIX}{key}"), window, queries, cap, lifetime.unwrap_or(0)));
        let (window, used, is_granted) =
            self.with(|connection| script.query(connection)).map_err(explained)?;
        Ok((Count { window, used }, is_granted))
    }

    fn counts(&self) -> Result<Vec<(String, Count)>> {
        self.with(|connection| {
            let (mut cursor, mut counts) = (0u64, std::collections::BTreeMap::new());
            loop {
                let keys: Vec<String>;
                (cursor, keys) = cmd("SCAN")
                    .arg((cursor, "MATCH", format!("{PREFIX}*"), "COUNT", 1000))
                    .query(connection)?;
                for key in keys {
                    if let (Some(window), Some(used)) =
                        cmd("HMGET").arg((&key, "window", "used")).query(connection)?
                    {
                        counts.insert(key[PREFIX.len()..].to_owned(), Count { window, used });
                    }
                }
                if cursor == 0 {
                    return Ok(counts.into_iter().collect());
                }
            }
        })
        .map_err(explained)
    }

    fn weakness(&self) -> Option<String> {
        let safe = [("appendonly", "yes"), ("appendfsync", "always"), ("maxmemory-policy", "noeviction")];
        let read = |name| {
            self.with(|connection| cmd("CONFIG").arg(("GET", name)).query::<(String, String)>(connection))
        };
        let mut wanted = Vec::new();
        for (name, value) in safe {
            match read(name) {
                Ok((_, found)) if found != value => wanted.push(format!("`{name} {value}`")),
                Err(error) if error.is_io_error() => {
                    let error = explained(error);
                    return Some(format!("does not answer ({error}), so clients are refused until it does"));
                }
                // Hosted ones often hide their settings.
                _ => (),
            }
        }
        (!wanted.is_empty()).then(|| format!("may forget counts; set {} there", wanted.join(" and ")))
    }
}

#[cfg(unix)]
#[test]
#[ignore = "needs redis-server on the PATH; .ci/run installs it"]
fn it_keeps_the_rules() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("redis.sock");
    let mut command = std::process::Command::new("redis-server");
    command
        .args(["--port", "0", "--unixsocket"])
        .arg(&socket)
        .current_dir(&folder)
        .stdout(std::process::Stdio::null());
    let mut server = command.spawn().unwrap();
    let outcome = std::panic::catch_unwind(|| {
        let redis = Redis::open(&format!("unix://{}", socket.display())).unwrap();
        (0..6000)
            .find(|_| redis.counts().inspect_err(|_| std::thread::sleep(Duration::from_millis(10))).is_ok());
        super::count::keeps_the_rules(&redis);
        assert!(redis.weakness().unwrap().contains("`appendonly yes`"));
    });
    server.kill().and_then(|()| server.wait()).unwrap();
    outcome.unwrap();
}
