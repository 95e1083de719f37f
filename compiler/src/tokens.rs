//! A model that takes tokens: its tokenizer, its lengths, and which inputs and outputs follow the tokens.

use crate::frontend::float::{FeedKind, Graph};
use crate::frontend::onnx::{self, Model, Settings};
use crate::options::Options;
use anyhow::{Context, Result, bail, ensure};
use std::io::Read;
use std::path::{Path, PathBuf};
use ufo_io::tokens::{Field, Imported, MAX_LENGTH, TokenFormat};
use ufo_io::{ErrorKind, InputFormat, Note, OrKind};
use ufo_ir::format::{Classes, OutputFormat};
use ufo_ir::shorter::MAX_LENGTHS;

/// A sentence, and a paragraph.
pub const DEFAULT_LENGTHS: [usize; 2] = [32, 128];
/// Tables of embeddings are rounded up, but by less than this.
const SPARE_IDS: usize = 1024;
const MAX_FILE_BYTES: u64 = 100_000_000;

pub struct Tokens {
    imported: Option<Imported>,
    /// In ascending order. Empty if the model's length is fixed, and the user gave none.
    lengths: Vec<usize>,
    is_free: bool,
}

impl Tokens {
    /// `None` unless the options ask for text or for lengths.
    pub fn of(model: Model, settings: &Settings, options: &Options) -> Result<Option<Self>> {
        let imported = read_tokenizer(options).or_kind(ErrorKind::Input)?;
        if imported.is_none() && options.lengths.is_empty() {
            return Ok(None);
        }
        let is_free = onnx::has_open_shape(model, settings).or_kind(ErrorKind::Model)?;
        let mut lengths = if options.lengths.is_empty() && is_free {
            DEFAULT_LENGTHS.into()
        } else {
            options.lengths.clone()
        };
        lengths.sort_unstable();
        lengths.dedup();
        ensure!(
            lengths.len() <= MAX_LENGTHS && lengths.iter().all(|length| (2..=MAX_LENGTH).contains(length)),
            ErrorKind::Input.says(format!(
                "--lengths takes up to {MAX_LENGTHS} lengths, each of 2 to {MAX_LENGTH} tokens"
            ))
        );
        ensure!(
            !settings.without_client,
            ErrorKind::Input.says(
                "a model that takes tokens needs the client's part; leave out --finetune and --disable prefix"
            )
        );
        Ok(Some(Self { imported, lengths, is_free }))
    }

    /// For the import at the longest length.
    pub fn settings(&self, settings: Settings) -> Settings {
        match self.lengths.last() {
            Some(&longest) if self.is_free => at_length(&settings, longest),
            _ => settings,
        }
    }

    pub fn shorter_lengths(&self) -> &[usize] {
        self.lengths.split_last().map_or(&[], |(_, shorter)| shorter)
    }

    /// What to add to an error of the import, which may come from a length that the user never chose.
    pub fn import_context(&self) -> String {
        match self.lengths.last().filter(|_| self.is_free) {
            Some(longest) => format!("at {longest} tokens, the longest of --lengths"),
            None => "for a plan that takes tokens".into(),
        }
    }

    /// Tells `graph`, which was imported under `settings`, that it takes tokens.
    pub fn describe(
        &self,
        graph: &mut Graph,
        (model, settings): (Model, &Settings),
        notes: &mut Vec<Note>,
    ) -> Result<()> {
        let (fields, length) = fields(&graph.input)?;
        let has_choice = self.is_free && self.lengths.last() == Some(&length);
        ensure!(
            has_choice || self.lengths.iter().all(|&given| given == length),
            "the model's length is fixed at {length} tokens; leave --lengths out, or export it with a free length \
             (`dynamic_axes` in PyTorch) and give no --input-shape"
        );
        let format = TokenFormat {
            fields,
            pad_id: self.imported.as_ref().map_or(0, |imported| imported.pad_id),
            first_position: self.imported.as_ref().map_or(0, |imported| imported.first_position),
            tokenizer: self.imported.as_ref().map(|imported| imported.tokenizer.clone()),
        };
        self.shorter_lengths().iter().try_for_each(|&length| format.check(length))?;
        if let Some(imported) = &self.imported {
            notes.extend(imported.notes.iter().cloned());
            notes.extend(misfit(graph, imported.tokenizer.load()?.vocabulary()));
            notes.extend((!format.has_mask()).then(|| {
                Note::info("the model has no attention_mask, so it also reads the padding, and answers may depend on the length")
            }));
        }
        graph.input.tokens = Some(format);
        graph.input.check()?;
        mark_per_token(graph, length, has_choice.then_some((model, settings)));
        Ok(())
    }
}

pub fn at_length(settings: &Settings, length: usize) -> Settings {
    Settings { input_shape: Some(vec![1, length]), ..settings.clone() }
}

/// Gives a per-token output's scores their `labels`, which shows that they are of classes.
pub fn name_classes(output: &mut OutputFormat, labels: &[String]) {
    if output.is_per_token && output.of_token().holds_scores() && !labels.is_empty() {
        output.classes = Classes::Names(labels.to_vec());
    }
}

/// Gives `graph` what was found out about its `outputs` in another import.
pub fn describe_outputs<'a>(graph: &mut Graph, outputs: impl Iterator<Item = &'a OutputFormat>) {
    for ((_, ours), theirs) in graph.outputs.iter_mut().zip(outputs).filter(|(_, theirs)| theirs.is_per_token)
    {
        (ours.is_per_token, ours.classes) = (true, theirs.classes.clone());
    }
}

/// The file that `--tokenizer` names, also by its folder.
pub fn tokenizer_file(options: &Options) -> Option<PathBuf> {
    let path = options.tokenizer.as_ref().filter(|_| options.tokenizer_json.is_none())?;
    Some(if path.is_dir() { path.join("tokenizer.json") } else { path.clone() })
}

fn read_tokenizer(options: &Options) -> Result<Option<Imported>> {
    let read = |path: &Path| {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is above the limit of {MAX_FILE_BYTES} bytes");
        ensure!(!ufo_io::data::is_lfs_pointer(&bytes), "it is a Git LFS pointer; run `git lfs pull`");
        let text = ufo_io::text::decode(&bytes).ok().context("it is no text; give a tokenizer.json")?;
        Imported::from_json(&text)
    };
    match tokenizer_file(options) {
        Some(path) => read(&path).map(Some).with_context(|| format!("cannot use {}", path.display())),
        None => options.tokenizer_json.as_deref().map(Imported::from_json).transpose(),
    }
}

/// What each input holds, and how many tokens there are.
fn fields(input: &InputFormat) -> Result<(Vec<Field>, usize)> {
    let parts = Vec::from_iter(input.inputs().into_iter().map(|(_, part)| part));
    let mut fields = Vec::from_iter(parts.iter().map(|part| Field::named(&part.name)));
    if !fields.contains(&Some(Field::Id))
        && let Some(unnamed) = fields.iter_mut().find(|field| field.is_none())
    {
        *unnamed = Some(Field::Id);
    }
    let Some(fields) = fields.into_iter().collect() else {
        bail!(
            "the model's inputs are {:?}, but a model that takes tokens may have only input_ids, attention_mask, \
             token_type_ids and position_ids; export it with these names, and with no cache",
            Vec::from_iter(parts.iter().map(|part| &part.name))
        );
    };
    match parts[0].dims[..] {
        [length] if parts.iter().all(|part| part.dims == [length]) => Ok((fields, length)),
        _ => bail!(
            "a model that takes tokens needs inputs of one shape, batch x tokens, but without the batch this one has \
             {:?}; leave out --tokenizer and --lengths",
            Vec::from_iter(parts.iter().map(|part| &part.dims))
        ),
    }
}

/// A warning if the model's largest table of embeddings was not made for a `vocabulary` of this size.
fn misfit(graph: &Graph, vocabulary: usize) -> Option<Note> {
    let rows = graph.feeds().filter_map(|(_, feed)| match feed.kind {
        FeedKind::Whole(ids) => usize::try_from(ids.high).ok(),
        FeedKind::Real | FeedKind::Input | FeedKind::Flag => None,
    });
    let rows = rows.max().filter(|rows| !(vocabulary..vocabulary + SPARE_IDS).contains(rows))?;
    Some(Note::warning(format!(
        "the tokenizer has {vocabulary} ids, but the model embeds {rows}; give the tokenizer that it was trained with"
    )))
}

/// An axis may equal the length by chance. Where that could be so and the length is `free`, another import decides.
fn mark_per_token(graph: &mut Graph, length: usize, free: Option<(Model, &Settings)>) {
    let starts_so = |format: &OutputFormat| format.dims.first() == Some(&length);
    let is_doubtful = |(_, format): &(usize, OutputFormat)| {
        starts_so(format) && (format.dims.len() == 1 || format.dims[1..].contains(&length))
    };
    let other = free.filter(|_| graph.outputs.iter().any(is_doubtful));
    let other =
        other.and_then(|(model, settings)| onnx::import_with(model, &at_length(settings, length - 1)).ok());
    for (at, (_, format)) in graph.outputs.iter_mut().enumerate().filter(|(_, (_, format))| starts_so(format))
    {
        format.is_per_token = match other.as_ref().and_then(|other| other.outputs.get(at)) {
            Some((_, other)) => other.dims.split_first() == Some((&(length - 1), &format.dims[1..])),
            None => format.dims.len() > 1,
        };
    }
}
