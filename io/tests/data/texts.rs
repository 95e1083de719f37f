//! Texts, and the tokenizers that turn them into a model's inputs.

use crate::support::*;
use base64::Engine;
use serde_json::{Value, json};
use ufo_io::data::{Data, Dataset, npy_bytes_i64};
use ufo_io::tokens::{Field, Imported, TokenFormat};
use ufo_io::{InputFormat, Part, Pixels, ValueType};

const WORDPIECE: &str = include_str!("../../../tests/tokenizers/wordpiece.json");
const BPE: &str = include_str!("../../../tests/tokenizers/bpe.json");
const UNIGRAM: &str = include_str!("../../../tests/tokenizers/unigram.json");

fn format(tokenizer: &str, inputs: &[&str], length: usize) -> InputFormat {
    let Imported { tokenizer, pad_id, first_position, .. } = Imported::from_json(tokenizer).unwrap();
    let fields = inputs.iter().map(|name| Field::named(name).unwrap()).collect();
    let (pixels, value_type) = (Pixels::None, ValueType::Whole);
    let part =
        |name: &&str| Part { name: name.to_string(), dims: vec![], channels_last: false, pixels, value_type };
    InputFormat {
        parts: inputs.iter().filter(|_| inputs.len() > 1).map(part).collect(),
        tokens: Some(TokenFormat { fields, pad_id, first_position, tokenizer: Some(tokenizer) }),
        ..InputFormat::plain(vec![], false)
    }
    .at_length(length)
}

fn ids_only(tokenizer: &str, length: usize) -> InputFormat {
    format(tokenizer, &["input_ids"], length)
}

fn texts(texts: &[&str], format: &InputFormat) -> Dataset {
    Dataset::read(&Data::Texts(texts.iter().map(|text| text.to_string()).collect()), format).unwrap()
}

fn pair(first: &str, second: &str, format: &InputFormat) -> Vec<i32> {
    rounded(&Dataset::read(&Data::TextPairs([(first.into(), second.into())].into()), format).unwrap())
}

/// `tokenizer` with `value` at this JSON pointer.
fn changed(tokenizer: &str, pointer: &str, value: Value) -> String {
    let mut whole: Value = serde_json::from_str(tokenizer).unwrap();
    *whole.pointer_mut(pointer).unwrap() = value;
    whole.to_string()
}

#[test]
fn each_input_is_filled_by_its_name() {
    let format = format(WORDPIECE, &["token_type_ids", "input_ids", "position_ids", "attention_mask"], 8);
    let expected = [
        [0, 0, 0, 0, 1, 1, 1, 0],
        [2, 11, 8, 3, 1, 7, 3, 0],
        [0, 1, 2, 3, 4, 5, 6, 7],
        [1, 1, 1, 1, 1, 1, 1, 0],
    ];
    assert_eq!(pair("Cafés", "so dull", &format), expected.concat());
}

#[test]
fn each_family_pads_in_its_own_way() {
    let roberta = format(BPE, &["input_ids", "position_ids"], 7);
    assert_eq!(rounded(&texts(&["ab ab <mask>"], &roberta)), [0, 6, 7, 8, 2, 1, 1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(pair("a", "b", &ids_only(BPE, 7)), [0, 3, 2, 2, 4, 2, 1]);
    let without_padding = texts(&["ａb   a"], &ids_only(UNIGRAM, 4));
    assert_eq!(
        (rounded(&without_padding), without_padding.real_tokens(0)),
        (vec![4, 2, 5, 5], vec![true, true, false, false])
    );
}

#[test]
fn a_long_text_is_cut_and_keeps_its_special_tokens() {
    let mut data = texts(&["a fine film is not dull", "dull", &" ".repeat(40_000)], &ids_only(WORDPIECE, 5));
    data.decode_ahead(|_| Ok(())).unwrap();
    assert_eq!(rounded(&data), [2, 4, 5, 6, 3, 2, 7, 3, 0, 0, 2, 3, 0, 0, 0]);
    assert_eq!(Vec::from_iter(data.needed_lengths()), [usize::MAX, 3, usize::MAX]);
    assert_eq!(rounded(&data.at_length(&ids_only(WORDPIECE, 4)).unwrap())[..8], [2, 4, 5, 3, 2, 7, 3, 0]);
    assert_eq!(
        pair("a fine film", "the film is not dull", &ids_only(WORDPIECE, 8)),
        [2, 4, 5, 3, 12, 6, 13, 3]
    );
    assert_eq!(texts(&["ab ab"], &ids_only(BPE, 5)).spelled_tokens(0), [(1, "ab".into()), (2, "ab".into())]);
}

#[test]
fn every_form_of_file_gives_the_same_texts() {
    let utf16 = Vec::from_iter("\u{feff}\"a\" film\r\ndull, a\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    let files: [(&str, &[u8]); 9] = [
        ("x.txt", b"\"a\" film\ndull, a"),
        ("x.TXT", b"\xef\xbb\xbf\"a\" film\rdull, a\r\r \r"),
        ("x.txt", &utf16),
        ("stdin", b"\"a\" film\ndull, a\n"),
        ("x.csv", b"text\n\"\"\"a\"\" film\"\n\"dull, a\"\n"),
        ("x.csv", b",score,Text,Text Pair\n0,1.5,\"\"\"a\"\"\nfilm\",\n\n,,,\n1,2,\"dull, a\",\n"),
        ("x.csv", b"text;label\n\"\"\"a\"\" film\";1\ndull, a;0\n"),
        ("x.tsv", b"label\ttext\n1\t\"a\" film\n0\tdull, a\n"),
        ("x.txt", b"label\ttext\n1\t\"a\" film\n0\tdull, a\n"),
    ];
    for (name, bytes) in files {
        let data = open(name, bytes, &ids_only(WORDPIECE, 6)).unwrap();
        assert_eq!(rounded(&data), [2, 10, 4, 10, 6, 3, 2, 7, 9, 4, 3, 0], "{}", bytes.escape_ascii());
        assert!(data.labels().is_none_or(|labels| labels == [1, 0]));
    }
}

#[test]
fn a_text_may_start_as_a_picture_does_and_a_blank_line_keeps_its_place() {
    let data = open("x.txt", b"BM a\n\ndull\n", &ids_only(WORDPIECE, 4)).unwrap();
    assert_eq!(rounded(&data), [2, 1, 4, 3, 2, 3, 0, 0, 2, 7, 3, 0]);
    assert_notes(&data, &["warning: row 1: the text is empty"]);
}

#[test]
fn spaces_around_a_text_get_a_warning_if_they_change_its_tokens() {
    let file = b"Text-Pair,text\nb, a\n";
    assert_notes(&open("x.csv", file, &ids_only(WORDPIECE, 8)).unwrap(), &[]);
    let data = open("x.csv", file, &ids_only(BPE, 7)).unwrap();
    assert_eq!(rounded(&data), [0, 5, 3, 2, 2, 4, 2]);
    assert_notes(&data, &["warning: row 0: the text starts or ends with a space"]);
}

#[test]
fn of_two_long_texts_the_longer_keeps_the_odd_token() {
    let (long, longer, format) = ("a ".repeat(20), "is ".repeat(21), ids_only(WORDPIECE, 6));
    assert_eq!(
        [pair(&long, &longer, &format), pair(&longer, &long, &format)],
        [[2, 4, 3, 13, 13, 3], [2, 13, 13, 3, 4, 3]]
    );
}

#[test]
fn a_file_that_could_be_misread_is_refused() {
    let refusals: [(&str, &[u8], &str); 7] = [
        ("x.csv", b"sentence,label\na,1\n", "no column `text`"),
        ("x.csv", b"text\n\"a\" film\n", "line 2 starts a cell with a quotation mark"),
        ("x.csv", b"text\ndull, a\n", "cells is 2 in line 2"),
        ("x.csv", b"text,label\n", "holds no text"),
        ("x.txt", b"caf\xe9\n", "not UTF-8"),
        ("x.jsonl", b"{\"text\": \"a\"}\n", "a text a line"),
        ("x.png", &png(grey(4, 4, |_, _| 0)), "a text a line"),
    ];
    for (name, bytes, cause) in refusals {
        assert_fails(open(name, bytes, &ids_only(WORDPIECE, 6)), &[cause]);
    }
    assert_fails(open("x.txt", b"a film", &InputFormat::plain(vec![6], false)), &["--tokenizer"]);
}

#[test]
fn arrays_of_any_width_are_padded_or_cut() {
    let arrays = [[2, 7, 3, 1, 1, 1], [1, 1, 1, 0, 0, 0]].map(|row| npy_bytes_i64(&[1, 6], &row));
    let file = zip(&[("input_ids.npy", &arrays[0]), ("attention_mask.npy", &arrays[1])]);
    let at = |length| open("x.npz", &file, &format(BPE, &["input_ids", "attention_mask"], length)).unwrap();
    assert_eq!(rounded(&at(7)), [2, 7, 3, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0]);
    assert_eq!(
        (rounded(&at(5)), at(5).needed_lengths().next()),
        (vec![2, 7, 3, 1, 1, 1, 1, 1, 0, 0], Some(3))
    );
}

#[test]
fn a_tokenizer_that_could_take_long_is_refused() {
    let replace =
        |pattern: Value, content: &str| json!({"type": "Replace", "pattern": pattern, "content": content});
    let many = |key: &str, step: Value, count| json!({"type": "Sequence", key: vec![step; count]});
    let spaces = json!([{"content": " ", "single_word": false, "lstrip": false, "rstrip": true, "normalized": false, "special": false}]);
    let byte_level = json!({"type": "ByteLevel", "add_prefix_space": true, "trim_offsets": true});
    let refusals = [
        ("/normalizer", replace(json!({"Regex": "(a+)+b"}), ""), "regular expression"),
        ("/pre_tokenizer", json!({"type": "Split", "pattern": {"Regex": "(a|a)*"}}), "regular expression"),
        ("/normalizer", json!({"pattern": {"Regex": "(a+)+b"}, "content": ""}), "has no type"),
        ("/normalizer", replace(json!({"String": "a"}), &"a".repeat(17)), "at most 16 bytes"),
        ("/normalizer", many("normalizers", json!({"type": "NFD"}), 12), "over 12"),
        ("/normalizer", json!({"type": "Precompiled", "precompiled_charsmap": "/////w=="}), "corrupt"),
        (
            "/normalizer",
            json!({"type": "Precompiled", "precompiled_charsmap": format!("AAAAAGFh{}", "YWFh".repeat(30))}),
            "over 64",
        ),
        ("/pre_tokenizer", many("pretokenizers", byte_level, 2), "only one"),
        ("/model/max_input_chars_per_word", json!(100_000), "at most 200"),
        ("/added_tokens", spaces, "is blank"),
        ("/model/type", json!("Neural"), "not supported"),
    ];
    for (pointer, value, cause) in refusals {
        assert_fails(Imported::from_json(&changed(WORDPIECE, pointer, value)).map(drop), &[cause]);
    }
    assert_fails(Imported::from_json(&changed(BPE, "/model/dropout", json!(0.1))).map(drop), &["random"]);
    assert_fails(Imported::from_json("{\"do_lower_case\": true}").map(drop), &["save_pretrained"]);
}

#[test]
fn a_tokenizer_that_fails_on_some_texts_gives_a_warning_and_an_empty_text() {
    let growing = json!({"type": "Replace", "pattern": {"String": "x"}, "content": "x".repeat(16)});
    let hostile = [
        changed(WORDPIECE, "/model/unk_token", json!("absent")),
        changed(WORDPIECE, "/normalizer", json!({"type": "Sequence", "normalizers": vec![growing; 11]})),
    ];
    for tokenizer in hostile {
        let data = texts(&["dull", "a x"], &ids_only(&tokenizer, 4));
        assert_eq!(rounded(&data), [2, 7, 3, 0, 2, 3, 0, 0]);
        assert_notes(&data, &["warning: row 1: the plan's tokenizer fails"]);
    }
}

#[test]
fn a_character_map_works_for_every_character_or_is_refused() {
    // A double array in which "x" leads to the unit at `leaf`, which holds the place of its replacement.
    let with = |units: usize, leaf: u32, place: u32| {
        let mut tree = vec![0; units];
        if units > 0 {
            (tree[usize::from(b'x')], tree[1]) = ((leaf ^ 0x78) << 10 | 1 << 8 | 0x78, 1 << 31 | place);
        }
        let words = [4 * units as u32].into_iter().chain(tree).flat_map(u32::to_le_bytes);
        let map = base64::prelude::BASE64_STANDARD.encode(Vec::from_iter(words.chain("dull\0é\0".bytes())));
        changed(WORDPIECE, "/normalizer", json!({"type": "Precompiled", "precompiled_charsmap": map}))
    };
    assert_eq!(rounded(&texts(&["x"], &ids_only(&with(256, 1, 0), 4))), [2, 7, 3, 0]);
    for broken in [with(0, 1, 0), with(200, 1, 0), with(256, 300, 0), with(256, 1, 6), with(256, 1, 99)] {
        assert_fails(Imported::from_json(&broken).map(drop), &["corrupt"]);
    }
}
