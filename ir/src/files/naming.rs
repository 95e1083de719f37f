//! Where a plan's weights lie. `plan.bin` has `plan.weights`; where another plan has that name, as
//! `v1.0` has for `v1.1`, it has `plan.bin.weights`. While a plan is being replaced, its weights are also
//! `plan.bin.weights.previous`, so that they outlast a crash between the two files.

use super::envelope::{HEADER_BYTES, Kind, PLAN, WEIGHTS};
use crate::plan::{Plan, PlanId};
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use ufo_io::Note;

/// Where a new plan's weights go.
pub struct Place {
    pub weights: PathBuf,
    /// Where the weights that lie there now are kept, if their plan is elsewhere.
    pub aside: Option<PathBuf>,
}

impl Place {
    /// What to tell the user, if other weights were moved aside.
    pub fn note(&self) -> Option<Note> {
        let (weights, aside) = (self.weights.display(), self.aside.as_ref()?.display());
        Some(Note::info(format!("{weights} belonged to another plan, and is kept as {aside}")))
    }

    /// Every name under which the weights of the plan at `plan` are looked for, in that order.
    pub fn candidates(plan: &Path) -> [PathBuf; 3] {
        let [short, long] = names(plan);
        [long, short, previous(plan)]
    }

    pub fn beside(plan: &Path) -> Result<Self> {
        let [short, long] = names(plan);
        ensure!(short != plan, "{} is where the weights go; name the plan plan.bin", plan.display());
        let is_stale = |weights: &Path| belongs_to(weights, plan);
        let order = if is_stale(&long) { [long, short] } else { [short, long] };
        let weights =
            order.into_iter().find(|weights| !serves_another(weights, plan)).with_context(|| {
                format!(
                    "the weights of {} would replace those of a plan beside it; choose another name",
                    plan.display()
                )
            })?;
        let aside = owner(&weights).filter(|_| !is_stale(&weights)).and_then(|_| {
            (1..)
                .map(|number| weights.with_added_extension(format!("old{number}")))
                .find(|path| !path.exists())
        });
        Ok(Self { weights, aside })
    }
}

/// The weights beside `path` that name `plan`; failing that, where they would usually be.
pub fn find(path: &Path, plan: &Plan) -> PathBuf {
    let fits = |weights: &PathBuf| owner(weights).is_some_and(|id| plan.is_named_by(id));
    Place::candidates(path).into_iter().find(fits).unwrap_or_else(|| path.with_extension("weights"))
}

pub fn previous(plan: &Path) -> PathBuf {
    plan.with_added_extension("weights.previous")
}

/// Whether `weights` are those of the plan that now lies at `plan`.
pub fn belongs_to(weights: &Path, plan: &Path) -> bool {
    owner(weights).is_some_and(|id| Some(id) == identity(plan))
}

fn names(plan: &Path) -> [PathBuf; 2] {
    [plan.with_extension("weights"), plan.with_added_extension("weights")]
}

fn serves_another(weights: &Path, plan: &Path) -> bool {
    let (Some(id), Ok(entries)) = (owner(weights), fs::read_dir(plan.with_file_name("."))) else {
        return false;
    };
    let mut siblings = entries.flatten().map(|entry| plan.with_file_name(entry.file_name()));
    siblings.any(|other| {
        let [short, long] = names(&other);
        let used = if owner(&long) == Some(id) { long } else { short };
        other != plan && used == weights && identity(&other) == Some(id)
    })
}

fn identity(plan: &Path) -> Option<PlanId> {
    peek(plan, &PLAN, SeekFrom::End(-(size_of::<PlanId>() as i64)))
}

fn owner(weights: &Path) -> Option<PlanId> {
    peek(weights, &WEIGHTS, SeekFrom::Start(HEADER_BYTES as u64))
}

fn peek(path: &Path, kind: &Kind, at: SeekFrom) -> Option<PlanId> {
    // Opening a pipe would block.
    let mut file = path.is_file().then(|| File::open(path))?.ok()?;
    let (mut magic, mut id) = ([0; 8], PlanId::default());
    file.read_exact(&mut magic).and_then(|()| file.seek(at)).and_then(|_| file.read_exact(&mut id)).ok()?;
    (magic == *kind.magic).then_some(id)
}
