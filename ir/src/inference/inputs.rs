//! The inputs of a run.

use crate::lengths::Length;
use crate::plan::Plan;
use anyhow::Result;
use std::borrow::Cow;
use std::ops::Range;
use std::time::{Duration, Instant};
use ufo_io::InputFormat;
use ufo_io::Note;
use ufo_io::data::{Data, Dataset, Tokenized};

/// Rows that are looked at, and the share of the plan's range that they should reach.
const INSPECTED: usize = 8;
const FAINT: f32 = 1.0 / 64.0;
/// Far more than any tokenizer that a plan may have takes for a few sentences.
const LEAST_TOKENIZING_TIME: Duration = Duration::from_millis(250);

/// Data that is fitted to a plan, one row per inference.
#[derive(Debug)]
pub struct Inputs {
    data: Dataset,
    allows_missing: bool,
    notes: Vec<Note>,
    listed_notes: Vec<String>,
    /// When the plan's tokenizer began on them, and how long they took.
    tokenizing: Option<(Instant, Duration)>,
}

impl Inputs {
    /// Pixels are normalized and laid out as the plan says; other numbers are taken as they are.
    pub fn read(data: &Data, plan: &Plan) -> Result<Self> {
        Self::timed(plan, || Self::new(Dataset::read(data, &plan.input)?, plan, false))
    }

    /// As [`Self::read`], but NaN and empty cells go to the model's imputer. Without one they are zero, with a warning.
    pub fn read_allowing_missing(data: &Data, plan: &Plan) -> Result<Self> {
        Self::timed(plan, || Self::new(Dataset::read_allowing_missing(data, &plan.input)?, plan, true))
    }

    fn timed(plan: &Plan, read: impl FnOnce() -> Result<Self>) -> Result<Self> {
        let Some(tokenizer) = plan.input.tokenizer() else { return read() };
        tokenizer.load()?;
        let start = Instant::now();
        let inputs = read()?;
        Ok(Self { tokenizing: Some((start, start.elapsed())), ..inputs })
    }

    /// The plan's tokenizer can make its time depend on the text. So this returns only when
    /// [`LEAST_TOKENIZING_TIME`] has passed since it began, or twice or four times that, and so on.
    #[doc(hidden)]
    pub fn hide_tokenizing_time(&self) {
        if let Some((start, taken)) = self.tokenizing {
            std::thread::sleep(coarse(taken).saturating_sub(start.elapsed()));
        }
    }

    /// For a plan that takes tokens: pads or cuts the inputs to `length` instead of the plan's longest.
    pub fn with_length(self, plan: &Plan, length: Length) -> Result<Self> {
        let plan = plan.for_length(length, self.data.needed_lengths().max().unwrap_or(0))?;
        if plan.input.length() == self.data.length() {
            return Ok(self);
        }
        let earlier = self.tokenizing.map(|earlier| (earlier, Instant::now()));
        let inputs = Self::new(self.data.at_length(&plan.input)?, &plan, self.allows_missing)?;
        let tokenizing = earlier.map(|((first, taken), start)| (first, taken + start.elapsed()));
        Ok(Self { tokenizing, ..inputs })
    }

    /// The `plan` that they were read for, at their length.
    #[doc(hidden)]
    pub fn plan<'a>(&self, plan: &'a Plan) -> Result<Cow<'a, Plan>> {
        plan.for_length(self.data.length().map_or(Length::Longest, Length::Tokens), 0)
    }

    fn new(data: Dataset, plan: &Plan, allows_missing: bool) -> Result<Self> {
        let data = data.with_classes(Some(plan.classes()).filter(|&count| count > 1), &plan.labels);
        let mut notes = data.notes().to_vec();
        if let Some(first) = data.first_missing().filter(|_| !plan.imputes()) {
            notes.push(Note::warning(format!(
                "the model has no imputer, so missing values are taken as zero: {first}"
            )));
        }
        notes.extend(remarks_on_length(&data));
        if plan.prefix.is_none() && plan.input.tokens.is_none() {
            notes.extend(Self::remarks_on_scale(&data, plan)?);
        }
        let listed_notes = notes.iter().map(Note::listed).collect();
        Ok(Self { data, allows_missing, listed_notes, notes, tokenizing: None })
    }

    fn remarks_on_scale(data: &Dataset, plan: &Plan) -> Result<Vec<Note>> {
        let first =
            (0..data.len().min(INSPECTED)).map(|index| data.row(index)).collect::<Result<Vec<_>>>()?;
        let (extremes, mut notes) = (ufo_io::extremes(&first), Vec::new());
        notes.extend(too_faint(extremes, plan));
        notes.extend(plan.input.unnormalized_floats(extremes).filter(|_| !data.is_pixels()));
        if plan.input.pixel_range() == (0.0, 1.0) && !InputFormat::fits_plain_pixels(plan.input_range()) {
            if data.is_pixels() {
                notes.push(Note::warning(
                    "pixels are scaled to 0..1; if training normalized them, compile with --mean and --std",
                ));
            } else if plan.input.picture().is_some() && are_divided_bytes(&first) {
                notes.push(Note::warning(
                    "the floats look like pixels scaled to 0..1; if training normalized them, do so here too",
                ));
            }
        }
        Ok(notes)
    }

    /// Texts that were tokenized elsewhere.
    #[doc(hidden)]
    pub fn of_tokenized(texts: Vec<Tokenized>, plan: &Plan) -> Result<Self> {
        Self::new(Dataset::of_tokenized(texts, &plan.input)?, plan, false)
    }

    /// Each row is flat, and in the model's own layout.
    pub fn of_rows(rows: Vec<Vec<f32>>, plan: &Plan) -> Self {
        let data = Dataset::of_rows(rows, &plan.input);
        Self { data, allows_missing: false, notes: Vec::new(), listed_notes: Vec::new(), tokenizing: None }
    }

    pub(super) fn encode(&self, plan: &Plan, index: usize) -> Result<(Vec<i64>, usize)> {
        let row = self.row(index)?;
        if self.allows_missing { plan.encode_allowing_missing(&row) } else { plan.encode(&row) }
    }

    /// Decodes a folder's pictures before a server can notice how long that takes, or that one is damaged.
    /// In that case the inputs end before it. `advance` counts pictures, and may stop the work.
    #[doc(hidden)]
    pub fn decode_ahead(&mut self, advance: impl Fn(usize) -> Result<()>) -> Result<()> {
        self.data.decode_ahead(advance)
    }

    pub fn count(&self) -> usize {
        self.data.len()
    }

    pub fn row(&self, index: usize) -> Result<Vec<f32>> {
        self.data.row(index)
    }

    /// Those of `indices` that exist.
    pub fn rows(&self, indices: Range<usize>) -> Result<Vec<Vec<f32>>> {
        (indices.start..indices.end.min(self.count())).map(|index| self.row(index)).collect()
    }

    /// For each row, which positions hold a token and not padding. None for a plan without tokens.
    #[doc(hidden)]
    pub fn real_tokens(&self) -> Vec<Vec<bool>> {
        let count = if self.data.length().is_some() { self.count() } else { 0 };
        (0..count).map(|index| self.data.real_tokens(index)).collect()
    }

    /// As [`Self::real_tokens`], for one row.
    #[doc(hidden)]
    pub fn real_tokens_of(&self, index: usize) -> Vec<bool> {
        self.data.real_tokens(index)
    }

    /// The tokens of a row's text, each with its place in a per-token output. Special tokens are left out.
    pub fn tokens(&self, index: usize) -> Vec<(usize, String)> {
        self.data.spelled_tokens(index)
    }

    /// As [`Self::tokens`], with ids.
    #[doc(hidden)]
    pub fn token_ids(&self, index: usize) -> Vec<(usize, u32)> {
        self.data.own_tokens(index)
    }

    /// A row's file name, or its number.
    pub fn name(&self, index: usize) -> String {
        self.data.name(index)
    }

    /// Each row's class, if the data has them.
    pub fn labels(&self) -> Option<&[usize]> {
        self.data.labels()
    }

    /// What was changed or assumed. One that says that answers may be wrong starts with `warning:`.
    pub fn notes(&self) -> &[String] {
        &self.listed_notes
    }

    /// As [`Self::notes`], each with its level.
    pub fn notes_with_levels(&self) -> &[Note] {
        &self.notes
    }
}

fn coarse(time: Duration) -> Duration {
    LEAST_TOKENIZING_TIME * (time.div_duration_f64(LEAST_TOKENIZING_TIME).ceil() as u32).next_power_of_two()
}

fn remarks_on_length(data: &Dataset) -> Vec<Note> {
    let Some(length) = data.length() else { return Vec::new() };
    let mut cut = data.needed_lengths().enumerate().filter(|&(_, needed)| needed > length);
    let cut = cut.next().map(|(first, _)| {
        let others = match cut.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        format!(
            "row {first}{others}: longer than {length} tokens, so the end is cut; shorten or split the text, or \
             run at a greater length"
        )
    });
    let padded = data.is_padded_blindly().then(|| {
        format!("the ids are padded with zeros to {length} tokens, and the model has no mask; pad them as in training")
    });
    cut.into_iter().chain(padded).map(Note::warning).collect()
}

/// Whether all values are bytes divided by 255, and more than a mask's two. They are secret, so it never stops early.
fn are_divided_bytes(rows: &[Vec<f32>]) -> bool {
    let (mut are_bytes, mut has_grey) = (true, false);
    for level in rows.iter().flatten().map(|&x| ufo_io::float::restored(x, 255.0, 0.0)) {
        are_bytes &= (level - ufo_io::float::rounded(level).clamp(0, 255) as f32).abs() < 1e-3;
        has_grey |= (0.5..254.5).contains(&level);
    }
    are_bytes & has_grey
}

/// Values that are too large get clamped, and counted. Those that are far too small would pass unseen.
fn too_faint((least, greatest): (f32, f32), plan: &Plan) -> Option<Note> {
    let largest = greatest.max(-least);
    let (low, high) = plan.input_range();
    // The plan sets the limit, so the note is written whether or not it is needed.
    let note = Note::warning(format!(
        "the inputs reach only {largest:.4}, but the plan is for {low:.4} to {high:.4}; scale them as \
         the calibration data was"
    ));
    (largest > 0.0 && largest < FAINT * high.max(-low) && plan.input.units.is_empty()).then_some(note)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokenizing_seems_to_take_one_of_few_times() {
        let shown = [0, 1, 250, 251, 600, 1000].map(|taken| coarse(Duration::from_millis(taken)).as_millis());
        assert_eq!(shown, [250, 250, 250, 500, 1000, 1000]);
    }
}
