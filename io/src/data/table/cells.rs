//! A table's cells, as spreadsheets and libraries of any locale write them.

use crate::text::decode_lines;
use anyhow::{Context, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

/// How libraries and spreadsheets spell a missing value, in lower case.
const MISSING: [&str; 8] = ["", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"];

pub struct Cells {
    /// At least one, and all of one width.
    pub records: Vec<Record>,
    /// Where commas do not part the cells, they may be decimal points.
    allows_decimal_comma: bool,
}

pub struct Record {
    pub line: usize,
    cells: StringRecord,
}

impl Record {
    pub fn cell(&self, column: usize) -> &str {
        &self.cells[column]
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter()
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }
}

impl Cells {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::read(&decode_lines(bytes)?, true)
    }

    /// For cells of prose, whose own quotation marks a lenient reader would drop. Files with tabs often
    /// leave them as they are.
    pub fn parse_prose(bytes: &[u8]) -> Result<Self> {
        let text = decode_lines(bytes)?;
        let (delimiter, _) = delimiter(&text);
        match first_bad_quotation(&text, delimiter) {
            Some(line) if delimiter != b'\t' => bail!(
                "line {line} starts a cell with a quotation mark that does not end it; put the whole cell in \
                 quotation marks, and double those within it"
            ),
            bad => Self::read(&text, bad.is_none()),
        }
    }

    fn read(text: &str, has_quoting: bool) -> Result<Self> {
        let (delimiter, start) = delimiter(text);
        let body = format!("{}\n", &text[start..]);
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .quoting(has_quoting)
            .from_reader(body.as_bytes());
        let (mut records, mut cells) = (Vec::<Record>::new(), StringRecord::new());
        let (mut line, mut offset) = (1 + usize::from(start > 0), 0);
        while reader.read_record(&mut cells).context("it is no table; save it as CSV")? {
            let raw = &body[offset..reader.position().byte() as usize];
            let blank_lines = raw.len() - raw.trim_start_matches('\n').len();
            // In a table of one column, a blank line is an empty cell.
            for blank in (0..blank_lines).filter(|_| cells.len() == 1 && offset > 0) {
                records.push(Record { line: line + blank, cells: StringRecord::from(vec![""]) });
            }
            let record = Record { line: line + blank_lines, cells: cells.clone() };
            let is_open = raw.matches('"').count() % 2 == 1 && cells.iter().any(|cell| cell.contains('\n'));
            ensure!(!is_open, "line {} opens a quotation that never ends; close it", record.line);
            (line, offset) = (line + raw.matches('\n').count(), offset + raw.len());
            let width = records.first().map_or(record.width(), Record::width);
            if width > 1 && record.width() == 1 && record.cell(0).trim().is_empty() {
                continue;
            }
            ensure!(
                record.width() == width,
                "the number of cells is {1} in line {0}, but {width} in the first; give every line as many, and remove any title",
                record.line,
                record.width()
            );
            records.push(record);
        }
        // Spreadsheets save the empty rows that were once used.
        let is_blank = |record: &mut Record| record.width() > 1 && record.cells().all(str::is_empty);
        while records.pop_if(is_blank).is_some() {}
        ensure!(!records.is_empty(), "it has no rows");
        Ok(Self { records, allows_decimal_comma: delimiter != b',' })
    }

    /// NaN for a missing value, and `None` for anything else that no float can hold.
    pub fn number(&self, cell: &str) -> Option<f64> {
        // Typesetting programs use a minus sign of their own.
        let signed = cell.trim().strip_prefix('−').map(|digits| format!("-{digits}"));
        let cell = signed.as_deref().unwrap_or(cell.trim());
        let is = |word: &str| cell.eq_ignore_ascii_case(word);
        if MISSING.into_iter().any(is) {
            return Some(f64::NAN);
        }
        if is("true") || is("false") {
            return Some(is("true").into());
        }
        let with_point = || self.allows_decimal_comma.then(|| cell.replacen(',', ".", 1).parse().ok())?;
        cell.parse().ok().or_else(with_point).filter(|x: &f64| (*x as f32).is_finite())
    }

    /// Whether some commas could as well part thousands, and none shows that they do not.
    pub fn has_doubtful_commas(&self) -> bool {
        let cells = self.records.iter().flat_map(Record::cells).filter(|cell| self.number(cell).is_some());
        let mut numbers = cells.filter_map(|cell| cell.trim().split_once(',')).peekable();
        numbers.peek().is_some() && numbers.all(|(whole, fraction)| fraction.len() == 3 && whole != "0")
    }
}

/// By the first line, outside quotations. Also says where the table starts.
fn delimiter(text: &str) -> (u8, usize) {
    // Excel's way to name it.
    if let [b's', b'e', b'p', b'=', delimiter @ ..0x80, b'\n', ..] = text.as_bytes() {
        return (*delimiter, 6);
    }
    let unquoted = text.trim_start_matches('\n').split('"').step_by(2).flat_map(str::bytes);
    let first_line = Vec::from_iter(unquoted.take_while(|&byte| byte != b'\n'));
    (b"\t;".iter().copied().find(|delimiter| first_line.contains(delimiter)).unwrap_or(b','), 0)
}

/// The line of the first cell that starts with a quotation mark, but is not quoted as a whole.
fn first_bad_quotation(text: &str, delimiter: u8) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    let ends_cell = |at: usize| bytes.get(at).is_none_or(|&byte| byte == delimiter || byte == b'\n');
    while at < bytes.len() {
        let start = at;
        while bytes.get(at) == Some(&b'"') {
            at = bytes[at + 1..]
                .iter()
                .position(|&byte| byte == b'"')
                .map_or(usize::MAX, |rest| at + rest + 2);
        }
        if at == usize::MAX || at > start && !ends_cell(at) {
            return Some(1 + text[..start].matches('\n').count());
        }
        while !ends_cell(at) {
            at += 1;
        }
        at += 1;
    }
    None
}
