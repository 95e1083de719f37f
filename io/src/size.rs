//! Sizes on the command line.

/// A number of bytes as users write it, such as `60MB`.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = ["b", "kb", "mb", "gb", "tb"].iter().position(|name| unit.eq_ignore_ascii_case(name));
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(unit)
        .map(|(number, unit)| (number * 1e3f64.powi(unit as i32)).round());
    bytes
        .filter(|bytes| *bytes >= 1.0)
        .map(|bytes| bytes as u64)
        .ok_or("expected a size in B, KB, MB, GB or TB, such as 60MB")
}
