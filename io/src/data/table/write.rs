//! Answers as a table.

use anyhow::Result;

pub enum Cell {
    /// Already spelled.
    Value(String),
    /// From a user or a plan.
    Text(String),
}

pub fn table_bytes(delimiter: u8, rows: impl Iterator<Item = Vec<Cell>>) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.into_iter().map(spelled))?;
    }
    Ok(writer.into_inner()?)
}

/// A spreadsheet would run a text that starts as a formula does, unless an apostrophe comes first.
fn spelled(cell: Cell) -> String {
    match cell {
        Cell::Text(text)
            if text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']) =>
        {
            format!("'{text}")
        }
        Cell::Text(text) | Cell::Value(text) => text,
    }
}
