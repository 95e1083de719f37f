//! Text from users, in the encodings that editors and shells write.

use anyhow::{Context, Result, anyhow, ensure};

/// Without a byte-order mark, UTF-16 shows by the zero byte of its first character.
pub fn decode(bytes: &[u8]) -> Result<String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            anyhow!(
                "line {line} is not UTF-8 (byte {:#04x}); save the file as UTF-8",
                bytes[error.valid_up_to()]
            )
        }),
    }
}

/// As [`decode`], with one kind of line end, and none at the end.
pub fn decode_lines(bytes: &[u8]) -> Result<String> {
    // Converting line ends twice leaves two carriage returns, and DOS tools end a file with Ctrl-Z.
    let text = decode(bytes)?.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    ensure!(!text.contains('\0'), "it holds zero bytes, so it is no text; save it as plain text in UTF-8");
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\n', '\x1a']).into())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).context("its UTF-16 is truncated or corrupt; save it as UTF-8")
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect();
    text.filter(|_| rest.is_empty()).context("its UTF-32 is truncated or corrupt; save it as UTF-8")
}
