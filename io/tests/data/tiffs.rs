//! Kinds of TIFF, written here tag by tag.

use crate::support::*;

/// An uncompressed picture of 2x1 pixels. `tags` add to the usual ones, or replace them.
fn tiff(is_big: bool, samples: &[u8], tags: &[(u16, &[u16])]) -> Vec<u8> {
    let word = if is_big { 8 } else { 4 };
    let number = |value: usize, size: usize| (value as u64).to_le_bytes()[..size].to_vec();
    let mut file = if is_big { b"II+\0\x08\0\0\0".to_vec() } else { b"II*\0".to_vec() };
    let (slot, start, length) = (file.len(), [(file.len() + word) as u16], [samples.len() as u16]);
    file.extend([&number(0, word), samples].concat());
    let usual: [(u16, &[u16]); 6] =
        [(256, &[2]), (257, &[1]), (258, &[8]), (259, &[1]), (273, &start), (279, &length)];
    let tags = std::collections::BTreeMap::from_iter(usual.iter().chain(tags).copied());
    let mut directory = number(tags.len(), if is_big { 8 } else { 2 });
    for (tag, values) in tags {
        let mut bytes = Vec::from_iter(values.iter().flat_map(|value| value.to_le_bytes()));
        if bytes.len() > word {
            let offset = number(file.len(), word);
            file.extend(std::mem::replace(&mut bytes, offset));
        }
        bytes.resize(word, 0);
        directory.extend([number(tag.into(), 2), number(3, 2), number(values.len(), word), bytes].concat());
    }
    let offset = number(file.len(), word);
    file[slot..slot + word].copy_from_slice(&offset);
    [file, directory, number(0, word)].concat()
}

#[test]
fn every_kind_of_colour_is_read_from_tiff_and_bigtiff() {
    let palette = [10, 200, 20, 100, 30, 50].map(|sample| sample * 257);
    type Tags<'a> = &'a [(u16, &'a [u16])];
    let cases: [(&[u8], Tags, [i32; 8]); 5] = [
        (&[0b0100_0000], &[(258, &[1]), (262, &[3]), (320, &palette)], [10, 20, 30, 255, 200, 100, 50, 255]),
        (
            &[7, 9, 80, 255],
            &[(258, &[8, 8]), (262, &[1]), (277, &[2]), (338, &[2])],
            [7, 7, 7, 9, 80, 80, 80, 255],
        ),
        (&[5, 255], &[(262, &[0])], [250, 250, 250, 255, 0, 0, 0, 255]),
        (
            &[76, 85, 255, 90, 128, 128],
            &[(258, &[8; 3]), (262, &[6]), (277, &[3]), (530, &[1, 1])],
            [254, 0, 0, 255, 90, 90, 90, 255],
        ),
        (
            &[255, 0, 0, 0, 0, 0, 0, 55],
            &[(258, &[8; 4]), (262, &[5]), (277, &[4])],
            [0, 255, 255, 255, 200, 200, 200, 255],
        ),
    ];
    for (samples, tags, expected) in cases {
        for is_big in [false, true] {
            let data = open("a", &tiff(is_big, samples, tags), &channels_last(&[1, 2, 4])).unwrap();
            assert_eq!(rounded(&data), expected, "{tags:?}");
        }
    }
}

#[test]
fn other_compressions_are_named() {
    for (code, name) in [(50000, "Zstandard"), (6, "old-style JPEG"), (999, "number 999")] {
        let bytes = tiff(false, &[0, 0], &[(259, &[code]), (262, &[1])]);
        assert_fails(open("a", &bytes, &channels_last(&[1, 2, 3])), &[name, "save it with LZW"]);
    }
}
