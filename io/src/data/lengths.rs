//! A dataset of tokens at one padded length or another.

use super::sequences::Sequences;
use super::{Dataset, Source};
use crate::InputFormat;
use crate::tokens::{Sequence, TokenFormat};
use anyhow::{Result, bail};
use std::borrow::Cow;

/// The elements of the rows that are padded ahead.
const MOST_PADDED: usize = 1 << 27;

impl Dataset {
    /// The length that the rows are padded or cut to, if the model takes tokens.
    pub fn length(&self) -> Option<usize> {
        self.format.length()
    }

    /// The same rows for `format`, which is their own at another length.
    pub fn at_length(&self, format: &InputFormat) -> Result<Self> {
        let source = match &self.source {
            Source::Sequences(Sequences { rows, labels, .. }) => {
                Source::Sequences(Sequences::new(rows.clone(), labels.clone()))
            }
            Source::Values(rows) => {
                Source::Sequences(Sequences::new(rows.iter().cloned().map(Sequence::Arrays).collect(), None))
            }
            Source::Joined(files) => {
                let files = files.iter().map(|(first, file)| Ok((*first, file.at_length(format)?)));
                Source::Joined(files.collect::<Result<_>>()?)
            }
            Source::Array(_)
            | Source::Parts(_)
            | Source::Table(_)
            | Source::Pictures(_)
            | Source::Folder(_) => {
                bail!("the data was read for a model that takes no tokens")
            }
        };
        let (path, classes, notes) = (self.path.clone(), self.classes.clone(), self.notes.clone());
        Ok(Self { path, format: format.clone(), source, classes, notes })
    }

    /// Pads now as many rows as a bounded share of memory holds, since the time for one depends on its text.
    pub(super) fn pad_ahead(&mut self) {
        let Some((tokens, length)) = self.format.tokens.as_ref().zip(self.length()) else { return };
        let mut room = MOST_PADDED / (length * tokens.fields.len());
        let sources = match &mut self.source {
            Source::Joined(files) => files.iter_mut().map(|(_, file)| &mut file.source).collect(),
            source => vec![source],
        };
        for source in sources {
            let Source::Sequences(Sequences { rows, padded, .. }) = source else { continue };
            *padded = rows.iter().take(room).map(|sequence| tokens.row(sequence, length)).collect();
            room -= padded.len();
        }
    }

    /// For each row, the least length at which nothing of it is cut.
    pub fn needed_lengths(&self) -> impl Iterator<Item = usize> {
        let rows = (0..self.len()).filter_map(|index| self.sequence(index));
        rows.map(|(tokens, sequence, _)| tokens.needed_length(&sequence))
    }

    /// Whether arrays are padded, though the plan knows neither the model's id for that nor a mask to hide it.
    pub fn is_padded_blindly(&self) -> bool {
        self.format.tokens.as_ref().is_some_and(|tokens| tokens.tokenizer.is_none() && !tokens.has_mask())
            && self.needed_lengths().any(|needed| Some(needed) < self.length())
    }

    /// For each position of a row, whether it holds a token and not padding. Empty if the model takes no tokens.
    pub fn real_tokens(&self, index: usize) -> Vec<bool> {
        self.sequence(index)
            .map_or(Vec::new(), |(tokens, sequence, length)| tokens.real_tokens(&sequence, length))
    }

    /// The tokens of a row's own text, each with its position. Empty for other data.
    pub fn own_tokens(&self, index: usize) -> Vec<(usize, u32)> {
        let Some((tokens, sequence, length)) = self.sequence(index) else { return Vec::new() };
        let all = tokens.tokens(&sequence, length).into_iter().enumerate();
        all.filter(|(_, token)| !token.is_special).map(|(position, token)| (position, token.id)).collect()
    }

    /// The same as a reader would write them.
    pub fn spelled_tokens(&self, index: usize) -> Vec<(usize, String)> {
        let Some(Ok(engine)) = self.format.tokenizer().map(|tokenizer| tokenizer.load()) else {
            return Vec::new();
        };
        self.own_tokens(index).into_iter().map(|(position, id)| (position, engine.spell(id))).collect()
    }

    /// A row that fills the length and one of a single token, both made of the texts of `rows`. `None` for other data.
    pub fn longest_and_shortest(&self, rows: &[usize]) -> Option<[Vec<f32>; 2]> {
        let (tokens, length) = self.format.tokens.as_ref().zip(self.length())?;
        let ids = |&row: &usize| match self.sequence(row)?.1 {
            Cow::Borrowed(Sequence::Text { first, .. }) => Some(first),
            _ => None,
        };
        let ids = Vec::from_iter(rows.iter().filter_map(ids).flatten().copied().take(length));
        let row = |count| {
            let first = ids.iter().copied().cycle().take(count).collect();
            tokens.row(&Sequence::Text { first, second: None, is_partial: false }, length)
        };
        (!ids.is_empty()).then(|| [length, 1].map(row))
    }

    fn sequence(&self, index: usize) -> Option<(&TokenFormat, Cow<'_, Sequence>, usize)> {
        let (tokens, length) = self.format.tokens.as_ref().zip(self.length())?;
        let (file, index) = self.locate(index);
        let sequence = match &file.source {
            Source::Sequences(sequences) => Cow::Borrowed(sequences.rows.get(index)?),
            Source::Values(rows) => Cow::Owned(Sequence::Arrays(rows.get(index)?.clone())),
            _ => return None,
        };
        Some((tokens, sequence, length))
    }
}
