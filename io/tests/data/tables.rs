//! CSV and TSV files.

use crate::support::*;
use ufo_io::InputFormat;
use ufo_io::data::{Data, Dataset};

fn format(columns: &[&str]) -> InputFormat {
    let columns = columns.iter().map(|name| name.to_string()).collect();
    InputFormat { columns, ..InputFormat::plain(vec![2], false) }
}

fn values(data: &Dataset) -> Vec<f32> {
    (0..data.len()).flat_map(|index| data.row(index).unwrap()).collect()
}

#[test]
fn every_dialect_gives_the_same_rows() {
    let utf16 =
        Vec::from_iter("\u{feff}a\tb\r\n1.5\t2\r\n-3\t1\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    let texts = [
        "a,b\n1.5,2\n-3,1\n",
        "1.5,2\n-3,1",
        "\u{feff}a,b\r\n1.5,2\r\n\r\n-3,1\r\n\r\n",
        "a,b\r1.5,2\r-3,1\r",
        "\"a\",\"b\"\n\"1.5\", 2 \n-3e0,TRUE\n",
        "a;b\n1,5;2\n-3;1\n",
        "sep=|\na|b\n1.5|2\n-3|1\n",
        ",a,b\n0,1.5,2\n1,-3,1\n",
        "Unnamed: 0,400.5,401.5\n0,1.5,2\n1,-3,1\n",
        "a,b\n1.5,2\n−3,1\n,\n,\n",
        "a,label,b\n1.5,0,2\n-3,1,1\n",
    ];
    for bytes in texts.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        let data = open("x.csv", bytes, &format(&[])).unwrap();
        assert_eq!(values(&data), [1.5, 2.0, -3.0, 1.0], "{}", String::from_utf8_lossy(bytes));
        assert_notes(&data, &[]);
    }
}

#[test]
fn columns_are_matched_by_the_names_in_the_plan() {
    let data = open("x.csv", b"town,b,a\nOslo,2,1\n", &format(&["a", "b"])).unwrap();
    assert_eq!(values(&data), [1.0, 2.0]);
    assert_notes(&data, &["does not take the columns \"town\""]);
    assert_eq!(values(&open("x.csv", b"B,A\n2,1\n", &format(&["a", "b"])).unwrap()), [1.0, 2.0]);
    assert_eq!(values(&open("x.csv", b"A,a\n2,1\n", &format(&["a", "A"])).unwrap()), [1.0, 2.0]);
    assert_notes(&open("x.csv", b"p,q\n2,1\n", &format(&["a", "b"])).unwrap(), &["taken in their order"]);
    assert_fails(open("x.csv", b"a,q\n2,1\n", &format(&["a", "b"])), &["lacks the columns \"b\""]);
}

#[test]
fn a_faulty_cell_is_named_with_its_line() {
    let refusals = [
        ("a,b\n1,2\n\n3,four\n", "line 4, column \"b\" holds \"four\""),
        ("a,b\n1,inf\n", "no finite number"),
        ("a,b\n1,2\n3\n", "cells is 1 in line 3"),
        ("a,b\n1,\"2\n3,4\n", "line 2 opens a quotation"),
        ("a,a\n1,2\n", "two columns are called \"a\""),
        ("a,b\n", "no rows"),
        ("1,2,3\n", "it has 3 columns"),
    ];
    for (text, expected) in refusals {
        assert_fails(open("x.csv", text.as_bytes(), &format(&[])), &[expected]);
    }
}

#[test]
fn a_missing_value_is_read_only_if_the_user_allows_it() {
    let table = Data::Table(b"a,b\n1,\nNA,2\n"[..].into());
    assert_fails(Dataset::read(&table, &format(&[])), &["line 2, column \"b\"", "--allow-missing"]);
    let data = Dataset::read_allowing_missing(&table, &format(&[])).unwrap();
    assert_eq!(Vec::from_iter(values(&data).into_iter().map(f32::is_nan)), [false, true, true, false]);
}

#[test]
fn commas_that_may_part_thousands_get_a_warning() {
    assert_notes(&open("x.tsv", b"a\tb\n1,200\t3\n", &format(&[])).unwrap(), &["decimal points"]);
}

#[test]
fn a_list_of_tables_shares_its_columns_and_its_classes() {
    let folder = tempfile::tempdir().unwrap();
    let files = [("a.csv", "a,b,label\n1,2,2\n"), ("b.csv", "label,b,a\n1,4,3\n")];
    let paths = files.map(|(name, text)| put(&folder, name, text.as_bytes()));
    let data = Dataset::read(&Data::Paths(paths.into()), &format(&[])).unwrap();
    let data = data.with_classes(Some(2), &["1".into(), "2".into()]);
    assert_eq!((values(&data), data.labels()), (vec![1.0, 2.0, 3.0, 4.0], Some(&[1, 0][..])));
    assert_eq!(data.column_names(), ["a", "b"]);
}
