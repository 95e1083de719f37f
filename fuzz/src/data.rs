//! Arbitrary bytes as a client's data: arrays, archives of several inputs, tables, texts and pictures.

use crate::in_project;
use image::ImageFormat::{Bmp, Jpeg, Png, Tiff, WebP};
use std::io::Cursor;
use ufo_ir::{Data, Inputs, Plan, Weights};

/// Whatever is read must be rows that the plan takes.
pub fn check(bytes: &[u8], (plan, _): &(Plan, Weights)) -> bool {
    let read = |data| Inputs::read(&data, plan);
    let Ok(inputs) = read(Data::Bytes(bytes.into())).or_else(|_| read(Data::Table(bytes.into()))) else {
        return false;
    };
    plan.encode(&inputs.row(inputs.count() - 1).unwrap()).unwrap();
    true
}

pub fn originals() -> Vec<Vec<u8>> {
    let picture = image::RgbImage::from_fn(9, 7, |x, y| [x as u8 * 20, y as u8 * 30, 7].into());
    let pictures = [Png, Jpeg, Bmp, Tiff, WebP].map(|format| {
        let mut file = Cursor::new(Vec::new());
        picture.write_to(&mut file, format).unwrap();
        file.into_inner()
    });
    // These have metadata, other depths or other layouts.
    let unusual = in_project("fuzz/pictures").read_dir().unwrap();
    let unusual = unusual.map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
    let rows = ["v2/inputs.npy", "v2/parts.npz", "v3/rows.csv", "v3/columns.csv"]
        .map(|name| std::fs::read(in_project("tests/fixtures").join(name)).unwrap());
    let texts = b"text,label\n\"a fine, \"\"dull\"\" film\",1\n".to_vec();
    pictures.into_iter().chain(unusual).chain(rows).chain([texts]).collect()
}
