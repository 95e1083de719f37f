//! Counts in a redb file. It is open only for each change, so that `--usage` and other servers on the machine can
//! have it in between.

use super::count::{Backend, Change, Count};
use anyhow::{Context, Result};
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Each key's window, and what it has used.
const COUNTS: TableDefinition<&str, (u64, u64)> = TableDefinition::new("queries");
/// For another process to close the file.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct File {
    path: PathBuf,
    turn: Mutex<()>,
}

impl File {
    /// Makes the file if there is none. One that goes missing later is an error, and no fresh start.
    pub fn open(path: &Path) -> Result<Self> {
        let file = Self { path: std::path::absolute(path)?, turn: Mutex::default() };
        let prepared = file.with(
            |path| Database::create(path),
            |database| {
                let transaction = database.begin_write()?;
                transaction.open_table(COUNTS)?;
                Ok(transaction.commit()?)
            },
        );
        prepared.context(
            "it must be new or hold quotas, in a folder that exists and that this server can write",
        )?;
        Ok(file)
    }

    fn with<R>(
        &self,
        open: fn(&Path) -> Result<Database, DatabaseError>,
        work: impl FnOnce(&Database) -> Result<R>,
    ) -> Result<R> {
        let (start, _turn) = (Instant::now(), self.turn.lock().unwrap_or_else(PoisonError::into_inner));
        loop {
            match open(&self.path) {
                Err(DatabaseError::DatabaseAlreadyOpen) if start.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_millis(2))
                }
                database => return work(&database?),
            }
        }
    }
}

impl Backend for File {
    fn change(&self, key: &str, change: Change, _: Option<u64>) -> Result<(Count, bool)> {
        self.with(
            |path| Database::open(path),
            |database| {
                let transaction = database.begin_write()?;
                let mut table = transaction.open_table(COUNTS)?;
                let (window, used) = table.get(key)?.map_or((0, 0), |stored| stored.value());
                let (count, is_granted) = Count { window, used }.after(change);
                if is_granted {
                    table.insert(key, (count.window, count.used))?;
                    drop(table);
                    transaction.commit()?;
                }
                Ok((count, is_granted))
            },
        )
    }

    fn counts(&self) -> Result<Vec<(String, Count)>> {
        self.with(
            |path| Database::open(path),
            |database| {
                let (table, mut counts) = (database.begin_read()?.open_table(COUNTS)?, Vec::new());
                for row in table.iter()? {
                    let (key, (window, used)) =
                        row.map(|(key, count)| (key.value().into(), count.value()))?;
                    counts.push((key, Count { window, used }));
                }
                Ok(counts)
            },
        )
    }
}

#[test]
fn it_keeps_the_rules_and_does_not_start_afresh() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("quotas");
    let file = File::open(&path).unwrap();
    super::count::keeps_the_rules(&file);
    assert_eq!(File::open(&path).unwrap().counts().unwrap().len(), 2);
    std::fs::write(&path, "another program's file").unwrap();
    assert!(File::open(&path).is_err());
    std::fs::remove_file(&path).unwrap();
    assert!(file.change("never:b", Change::Reserve { window: 0, queries: 1, cap: 5 }, None).is_err());
}
