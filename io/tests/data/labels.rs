use crate::support::*;
use tempfile::TempDir;
use ufo_io::data::read_labels;

fn read(bytes: &[u8]) -> anyhow::Result<Vec<String>> {
    read_labels(&put(&TempDir::new()?, "labels.txt", bytes))
}

#[test]
fn encodings_and_line_ends_do_not_change_the_names() {
    for text in
        ["cat\nSüße 猫\n", "\u{feff}cat\r\nSüße 猫\r\n\r\n", " cat\t\rSüße 猫", "cat\r\r\nSüße 猫\x1a"]
    {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(read(&bytes).unwrap(), ["cat", "Süße 猫"], "{bytes:?}");
        }
    }
    let utf32: Vec<u8> = "\u{feff}a\nb".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    assert_eq!(read(&utf32).unwrap(), ["a", "b"]);
}

#[test]
fn names_may_look_like_other_things() {
    assert_eq!(read(b"[blank]\n#\ntench, Tinca\n[unk]").unwrap(), ["[blank]", "#", "tench, Tinca", "[unk]"]);
}

#[test]
fn doubtful_files_are_refused() {
    let cases: [(&[u8], &str); 8] = [
        (b" \n", "empty"),
        (b"cat\n\ndog\n", "line 2 is blank"),
        (b"cat\nS\xfc\xdfe\n", "line 2 is not UTF-8"),
        (b"\xff\xfea\0b", "UTF-16 is truncated"),
        (b"cat\n\x1b[2Jdog", "line 2 holds the control character"),
        (b"[\n\"cat\",\n\"dog\"\n]", "JSON"),
        (b"{0: 'cat',\n 1: 'dog'}", "dictionary"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ];
    for (bytes, expected) in cases {
        assert_fails(read(bytes), &["labels.txt", expected]);
    }
}
