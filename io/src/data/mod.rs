//! Users' data: arrays, tables, texts, pictures, folders of pictures and label files, as docs/reference/data.md lists them.

mod array;
mod classes;
mod file;
mod folder;
mod labels;
mod lengths;
mod mask;
mod npy;
mod npz;
mod origin;
mod picture;
mod rows;
mod sequences;
mod table;
mod tensor_proto;
mod texts;

pub use file::is_lfs_pointer;
pub(crate) use file::is_picture_file;
pub(crate) use folder::pictures_in;
pub use labels::read_labels;
pub use mask::mask_png;
pub use npy::{npy_bytes_bool, npy_bytes_f32, npy_bytes_i64, npy_bytes_text};
pub use origin::Data;
pub use table::{Cell, table_bytes};
pub use texts::Tokenized;

use crate::shape::checked_volume;
use crate::{ErrorKind, Note, OrKind};
use crate::{InputFormat, Part};
use anyhow::{Context, Result, bail, ensure};
use array::Array;
use classes::Classes;
use file::FileKind;
use folder::Folder;
use rows::Rows;
use std::fmt;
use std::path::{Path, PathBuf};

/// Inputs for one model, one row per inference, with their classes where the data has them.
pub struct Dataset {
    /// `None` for data from memory.
    path: Option<PathBuf>,
    format: InputFormat,
    source: Source,
    classes: Classes,
    /// Notes on the inputs, then the note on the classes, if there is one.
    notes: Vec<Note>,
}

enum Source {
    Array(Rows),
    /// One for each of several inputs.
    Parts(Vec<Rows>),
    Table(table::Table),
    Sequences(sequences::Sequences),
    /// Decoded pictures, each height × width × channels.
    Pictures(Vec<Vec<f32>>),
    Folder(Folder),
    /// Several files, each with the index of its first row.
    Joined(Vec<(usize, Dataset)>),
    /// Rows as the model takes them.
    Values(Vec<Vec<f32>>),
}

impl Source {
    /// The cells of the column `label`, if every file has one.
    fn label_cells(&self) -> Option<Vec<String>> {
        match self {
            Self::Table(table) => table.labels.clone(),
            Self::Sequences(sequences) => sequences.labels.clone(),
            Self::Joined(files) => {
                let cells = files.iter().map(|(_, file)| file.source.label_cells());
                Some(cells.collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }
}

impl Dataset {
    /// Opens a file, which is known by its content, or a folder of pictures, or the same in memory.
    pub fn read(data: &Data, format: &InputFormat) -> Result<Self> {
        let dataset = Self::read_allowing_missing(data, format)?;
        dataset.refuse_missing(data, "fix or remove that row, or give --allow-missing")?;
        Ok(dataset)
    }

    /// Fails with this `remedy` if a value is missing from the dataset, which was read from `data`.
    pub fn refuse_missing(&self, data: &Data, remedy: &str) -> Result<()> {
        let Some(missing) = self.first_missing() else { return Ok(()) };
        Err(anyhow::anyhow!("{missing}; {remedy}")
            .context(ErrorKind::Input.says(format!("cannot use {data}"))))
    }

    /// Says where the first NaN or empty cell is.
    pub fn first_missing(&self) -> Option<String> {
        match &self.source {
            Source::Array(rows) => rows.missing.clone(),
            Source::Parts(parts) => parts.iter().zip(&self.format.parts).find_map(|(rows, part)| {
                Some(format!("in `{}`: {}", part.name.escape_debug(), rows.missing.as_ref()?))
            }),
            Source::Table(table) => table.missing.clone(),
            Source::Joined(files) => files.iter().find_map(|(_, file)| {
                Some(format!("in {}: {}", file.path.as_ref()?.display(), file.first_missing()?))
            }),
            Source::Sequences(_) | Source::Pictures(_) | Source::Folder(_) | Source::Values(_) => None,
        }
    }

    /// As [`Self::read`], with NaN for each missing value.
    pub fn read_allowing_missing(data: &Data, format: &InputFormat) -> Result<Self> {
        checked_volume(&format.dims)?;
        format.check()?;
        let mut notes = Vec::new();
        let (source, classes) = open(data, format, &mut notes)
            .with_context(|| ErrorKind::Input.says(format!("cannot use {data}")))?;
        notes.extend(classes.note.clone().map(Note::info));
        let path = if let Data::Path(path) = data { Some(path.clone()) } else { None };
        Ok(Self { path, format: format.clone(), source, classes, notes })
    }

    /// At least one row, each as the model takes it.
    pub fn of_rows(rows: Vec<Vec<f32>>, format: &InputFormat) -> Self {
        let (source, classes) = (Source::Values(rows), Classes::default());
        Self { path: None, format: format.clone(), source, classes, notes: Vec::new() }
    }

    pub fn of_tokenized(texts: Vec<Tokenized>, format: &InputFormat) -> Result<Self> {
        ensure!(format.tokenizer().is_some(), ErrorKind::Input.says(file::NO_TOKENIZER));
        let mut notes = Vec::new();
        let rows = Tokenized::sequences(texts, &mut notes).into();
        let source = Source::Sequences(sequences::Sequences::new(rows, None));
        Ok(Self { path: None, format: format.clone(), source, classes: Classes::default(), notes })
    }

    /// Matches a folder's subfolders, or a table's labels, with the model's classes: their `count` and `names`, where known.
    /// Other data is unchanged.
    #[must_use]
    pub fn with_classes(mut self, count: Option<usize>, names: &[String]) -> Self {
        let classes = match (&self.source, self.source.label_cells()) {
            (Source::Folder(folder), _) => folder.classes(count, names),
            (_, Some(cells)) => Classes::of_cells(&cells, names),
            _ => return self,
        };
        self.notes.retain(|note| Some(&note.text) != self.classes.note.as_ref());
        self.notes.extend(classes.note.clone().map(Note::info));
        self.classes = classes;
        self
    }

    #[expect(clippy::len_without_is_empty, reason = "a dataset is never empty")]
    pub fn len(&self) -> usize {
        match &self.source {
            Source::Array(rows) => rows.count,
            Source::Parts(parts) | Source::Table(table::Table { inputs: parts, .. }) => parts[0].count,
            Source::Sequences(sequences) => sequences.rows.len(),
            Source::Folder(folder) => folder.files.len(),
            Source::Joined(files) => files.iter().map(|(_, file)| file.len()).sum(),
            Source::Pictures(rows) | Source::Values(rows) => rows.len(),
        }
    }

    /// Decodes a folder's pictures now, or pads texts, and keeps as many as a bounded share of memory holds. If a picture
    /// cannot be read, that is the error, and the dataset ends before it. `advance` counts pictures, and may stop it.
    pub fn decode_ahead(&mut self, advance: impl Fn(usize) -> Result<()>) -> Result<()> {
        self.pad_ahead();
        let Source::Folder(folder) = &mut self.source else { return Ok(()) };
        let outcome = folder.decode_ahead(advance);
        self.classes.labels.iter_mut().for_each(|labels| labels.truncate(folder.files.len()));
        outcome
    }

    /// One input, normalized and in the model's own layout. A folder's pictures may be decoded here.
    pub fn row(&self, index: usize) -> Result<Vec<f32>> {
        ensure!(
            index < self.len(),
            ErrorKind::Input.says(format!("the data has {} rows, so no row {index}", self.len()))
        );
        Ok(match &self.source {
            Source::Array(rows) => rows.row(index, &self.format),
            Source::Parts(parts) => parts
                .iter()
                .zip(&self.format.parts)
                .flat_map(|(rows, part)| rows.row(index, &self.format.of_part(part)))
                .collect(),
            Source::Table(table) => {
                table.inputs.iter().flat_map(|rows| rows.row(index, &self.format)).collect()
            }
            Source::Values(rows) => rows[index].clone(),
            Source::Sequences(sequences) => {
                let (tokens, length) =
                    self.format.tokens.as_ref().zip(self.length()).context(file::NO_TOKENIZER)?;
                sequences
                    .padded
                    .get(index)
                    .cloned()
                    .unwrap_or_else(|| tokens.row(&sequences.rows[index], length))
            }
            Source::Joined(_) => {
                let (file, index) = self.locate(index);
                file.row(index)?
            }
            Source::Pictures(pictures) => self.format.input_from_pixels(&pictures[index]),
            Source::Folder(folder) => {
                self.format.input_from_pixels(&folder.pixels(index).or_kind(ErrorKind::Input)?)
            }
        })
    }

    /// The one file that holds a row, and the row's index in it.
    fn locate(&self, index: usize) -> (&Self, usize) {
        let Source::Joined(files) = &self.source else { return (self, index) };
        let (first, file) = &files[files.partition_point(|(first, _)| *first <= index) - 1];
        (file, index - first)
    }

    /// Each row's class. The data decides them: they may exceed the model's number of classes.
    pub fn labels(&self) -> Option<&[usize]> {
        self.classes.labels.as_deref()
    }

    /// The subfolders' names, class by class, if there is one for each class and they say more than its index.
    pub fn class_names(&self) -> &[String] {
        &self.classes.names
    }

    /// What to call a row in print: its picture's file name, or its number.
    pub fn name(&self, index: usize) -> String {
        let file = match &self.source {
            Source::Array(_)
            | Source::Parts(_)
            | Source::Table(_)
            | Source::Sequences(_)
            | Source::Joined(_)
            | Source::Values(_) => None,
            Source::Pictures(_) => self.path.as_deref().and_then(Path::file_name).map(Path::new),
            Source::Folder(folder) => folder.files.get(index).map(PathBuf::as_path),
        };
        file.map_or_else(|| format!("row {index}"), |file| file.display().to_string())
    }

    /// Whether rows come from pixels, and so lie within [`InputFormat::pixel_range`].
    pub fn is_pixels(&self) -> bool {
        match &self.source {
            Source::Array(rows) => rows.is_pixels(),
            Source::Pictures(_) | Source::Folder(_) => true,
            Source::Joined(files) => files.iter().all(|(_, file)| file.is_pixels()),
            Source::Parts(_) | Source::Table(_) | Source::Sequences(_) | Source::Values(_) => false,
        }
    }

    /// Whether an array of bytes was taken for pixels, though nothing shows that it holds pictures.
    pub fn are_doubtful_pixels(&self) -> bool {
        matches!(&self.source, Source::Array(rows) if rows.are_doubtful_pixels(&self.format))
    }

    /// For a table with a header, the column of each element.
    pub fn column_names(&self) -> &[String] {
        match &self.source {
            Source::Table(table) => &table.names,
            Source::Joined(files) => files
                .iter()
                .map(|(_, file)| file.column_names())
                .find(|names| !names.is_empty())
                .unwrap_or_default(),
            _ => &[],
        }
    }

    /// What was changed, assumed or left out, for the program to tell its user.
    pub fn notes(&self) -> &[Note] {
        &self.notes
    }
}

/// The inputs are the client's secret, so they are not shown.
impl fmt::Debug for Dataset {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Dataset").field("path", &self.path).field("len", &self.len()).finish_non_exhaustive()
    }
}

fn open(data: &Data, format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Source, Classes)> {
    if format.tokens.is_some() && !matches!(data, Data::Paths(_)) {
        let (sequences, classes) = sequences::read(data, format, notes)?;
        return Ok((Source::Sequences(sequences), classes));
    }
    match data {
        Data::Path(path) if path.is_dir() => open_folder(path, format, notes),
        Data::Path(path) => {
            let (kind, bytes) = file::read(path, file::identify)?;
            open_bytes(kind, &bytes, format, notes)
        }
        Data::Bytes(bytes) => open_bytes(file::identify(bytes, Path::new(""))?, bytes, format, notes),
        Data::Table(bytes) => open_bytes(FileKind::Table, bytes, format, notes),
        Data::Pictures(files) => open_pictures(files, format, notes),
        Data::Paths(paths) => open_list(paths, format, notes),
        Data::Texts(_) | Data::TextPairs(_) => bail!(file::NO_TOKENIZER),
    }
}

fn open_list(paths: &[PathBuf], format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Source, Classes)> {
    ensure!(!paths.is_empty(), "it lists no file");
    if let Some(folder) = paths.iter().find(|path| path.is_dir()) {
        bail!("it lists the folder {}; list files, or give one folder alone", folder.display());
    }
    let has_rows = |path: &PathBuf| file::has_extension(path, &["npy", "npz", "pb", "csv", "tsv"]);
    if format.tokens.is_none() && !paths.iter().any(has_rows) {
        ensure!(format.parts.is_empty(), npz::advice(&format.parts));
        let folder = Folder::of_files(paths.to_vec(), format.fitting(notes)?, notes)?;
        return Ok((Source::Folder(folder), Classes::default()));
    }
    let (mut files, mut rows, mut format) = (Vec::new(), 0, format.clone());
    for path in paths {
        let file = Dataset::read_allowing_missing(&path.into(), &format)?;
        if format.columns.is_empty() {
            // Later tables may order their columns otherwise.
            format.columns = file.column_names().to_vec();
        }
        notes.extend(Vec::from_iter(file.notes.iter().filter(|note| !notes.contains(note)).cloned()));
        rows += file.len();
        files.push((rows - file.len(), file));
    }
    let labels = files.iter().map(|(_, file)| file.labels()).collect::<Option<Vec<_>>>();
    let classes = Classes { labels: labels.map(|labels| labels.concat()), ..Classes::default() };
    let source = Source::Joined(files);
    let classes = source.label_cells().map_or(classes, |cells| Classes::of_cells(&cells, &[]));
    Ok((source, classes))
}

fn open_folder(path: &Path, format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Source, Classes)> {
    ensure!(format.parts.is_empty(), npz::advice(&format.parts));
    let folder = Folder::open(path, format.fitting(notes)?, notes)?;
    let classes = folder.classes(None, &[]);
    Ok((Source::Folder(folder), classes))
}

fn open_pictures(
    files: &[impl AsRef<[u8]>],
    format: &InputFormat,
    notes: &mut Vec<Note>,
) -> Result<(Source, Classes)> {
    ensure!(format.parts.is_empty(), npz::advice(&format.parts));
    ensure!(!files.is_empty(), "it holds no picture");
    let target = format.fitting(notes)?;
    let read = |bytes: &[u8]| {
        ensure!(picture::is_picture(bytes), "it is not a {} picture", file::PICTURES);
        Ok((picture::inspect(bytes)?, picture::decode(bytes, target)?))
    };
    let pictures = files.iter().enumerate().map(|(index, file)| match files.len() {
        1 => read(file.as_ref()),
        _ => read(file.as_ref()).with_context(|| format!("at index {index}")),
    });
    let (headers, pictures): (Vec<_>, _) = pictures.collect::<Result<_>>()?;
    notes.extend(picture::notes(&headers, target));
    Ok((Source::Pictures(pictures), Classes::default()))
}

fn open_parts(bytes: &[u8], format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Source, Classes)> {
    let (arrays, y) = npz::read_parts(bytes, &format.parts)?;
    let rows = |(array, part): (Array, &Part)| {
        Rows::new(array, &format.of_part(part), notes)
            .with_context(|| format!("in `{}`", part.name.escape_debug()))
    };
    let parts = arrays.into_iter().zip(&format.parts).map(rows).collect::<Result<Vec<_>>>()?;
    let counts = Vec::from_iter(parts.iter().map(|rows| rows.count));
    ensure!(
        counts.iter().all(|count| *count == counts[0]),
        "its arrays have {counts:?} rows; give each input as many"
    );
    Ok((Source::Parts(parts), y.map(|y| Classes::of_array(&y, counts[0])).transpose()?.unwrap_or_default()))
}

fn open_table(bytes: &[u8], format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Source, Classes)> {
    let table = table::read(bytes, format, notes)?;
    let classes = table.labels.as_ref().map(|cells| Classes::of_cells(cells, &[])).unwrap_or_default();
    Ok((Source::Table(table), classes))
}

fn open_bytes(
    kind: FileKind,
    bytes: &[u8],
    format: &InputFormat,
    notes: &mut Vec<Note>,
) -> Result<(Source, Classes)> {
    let (x, y): (Array, Option<Array>) = match kind {
        FileKind::Table => return open_table(bytes, format, notes),
        FileKind::Lines => bail!(file::NO_TOKENIZER),
        FileKind::Npz if !format.parts.is_empty() => return open_parts(bytes, format, notes),
        _ if !format.parts.is_empty() => bail!(npz::advice(&format.parts)),
        FileKind::Npy => (npy::read(bytes)?, None),
        FileKind::Npz => npz::read(bytes, notes)?,
        FileKind::TensorProto => (tensor_proto::read(bytes)?, None),
        FileKind::Picture => return open_pictures(&[bytes], format, notes),
    };
    let rows = Rows::new(x, format, notes)?;
    let classes = y.map(|y| Classes::of_array(&y, rows.count)).transpose()?.unwrap_or_default();
    Ok((Source::Array(rows), classes))
}

/// The first few of `items`, for a message.
fn show_some(items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<String> = items.by_ref().take(4).map(|item| item.to_string()).collect();
    shown.extend(items.next().map(|_| "...".into()));
    shown.join(", ")
}
