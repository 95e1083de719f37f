//! The choice of where counts are kept.

use super::account::Account;
use super::count::{Backend, Change, Count, Period};
use super::file::File;
use super::memory::Memory;
use super::redis::Redis;
use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use std::fmt;
use std::sync::Arc;
use ufo_io::{ErrorKind, Note};

/// Keeps each client's count of queries beyond the life of a server. It holds no token.
#[derive(Clone)]
pub struct QuotaStore {
    backend: Arc<dyn Backend>,
    /// Without a password.
    place: String,
}

/// What one client has used in the period that is running.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// `token:` and a hash, `key:` and the fingerprint of a public key, or `address:` and an IP address.
    pub client: String,
    /// The place of its token among the server's, from 1 as in the log.
    pub token: Option<usize>,
    pub queries: u64,
    pub renews: Period,
}

impl QuotaStore {
    /// `place` is a file, which is made if there is none, or a `redis://` or `rediss://` URL.
    pub fn open(place: &str) -> Result<Self> {
        let (backend, place): (Result<Arc<dyn Backend>>, _) = match place.split_once("://") {
            Some((scheme, rest)) => {
                let shown = format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default());
                let opened = match scheme {
                    "redis" | "rediss" => Redis::open(place),
                    _ => Err(anyhow!("expected a file, or a URL that starts with redis:// or rediss://")),
                };
                (opened.map(|redis| Arc::new(redis) as _), shown.split('?').next().unwrap_or_default().into())
            }
            None => (File::open(place.as_ref()).map(|file| Arc::new(file) as _), place.to_owned()),
        };
        let backend =
            backend.with_context(|| ErrorKind::Input.says(format!("cannot use the quota store {place}")))?;
        Ok(Self { backend, place })
    }

    pub(super) fn in_memory() -> Self {
        Self { backend: Arc::new(Memory::default()), place: "in memory".into() }
    }

    /// Every client that has made or reserved a query, the busiest first.
    pub fn usage(&self) -> Result<Vec<Usage>> {
        let running = |(key, count): (String, Count)| {
            let (name, client) = key.split_once(':')?;
            let renews = Period::ALL.into_iter().find(|period| period.name() == name)?;
            let usage = Usage { client: client.into(), token: None, queries: count.used, renews };
            (count.window >= renews.window() && count.used > 0).then_some(usage)
        };
        let mut all = Vec::from_iter(
            self.backend.counts().with_context(|| self.failure())?.into_iter().filter_map(running),
        );
        all.sort_by(|a, b| (b.queries, &a.client).cmp(&(a.queries, &b.client)));
        Ok(all)
    }

    /// For the operator, if the store is absent or may lose counts.
    pub fn warning(&self) -> Option<Note> {
        self.backend
            .weakness()
            .map(|weakness| Note::warning(format!("the quota store {} {weakness}", self.place)))
    }

    pub(super) fn change(&self, period: Period, account: Account, change: Change) -> Result<(Count, bool)> {
        let (key, lifetime) =
            (format!("{}:{account}", period.name()), period.seconds().map(|seconds| 2 * seconds));
        self.backend.change(&key, change, lifetime).with_context(|| self.failure())
    }

    fn failure(&self) -> ufo_io::Failure {
        ErrorKind::Busy.says(format!("the quota store {} failed", self.place))
    }
}

impl fmt::Debug for QuotaStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "QuotaStore({})", self.place)
    }
}
