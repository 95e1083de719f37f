use crate::support::*;
use image::codecs::jpeg::JpegEncoder;
use image::{
    ExtendedColorType, GrayAlphaImage, ImageBuffer, ImageEncoder, ImageFormat, Luma, RgbImage, RgbaImage,
};

/// A 2x1 PNG with a one-bit palette: (10, 20, 30), then (200, 100, 50).
const PALETTE_PNG: &[u8] = b"\
    \x89PNG\x0d\x0a\x1a\x0a\0\0\0\x0dIHDR\0\0\0\x02\0\0\0\x01\x01\x03\0\0\0\xce\
    \xec\xed\xc9\0\0\0\x06PLTE\x0a\x14\x1e\xc8d\x32w\xa0\xb3\x9c\0\0\0\x0aIDATx\
    \x9ccp\0\0\0B\0A\x29\x37\xf4\xef\0\0\0\0IEND\xaeB\x60\x82";

/// A JPEG that is stored 16 wide and 8 high, white on the left, with this EXIF orientation.
fn oriented_jpeg(orientation: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = JpegEncoder::new_with_quality(&mut bytes, 100);
    let entry = [0x01, 0x12, 0, 3, 0, 0, 0, 1, 0, orientation, 0, 0];
    // The last bytes stand for the end marker of a thumbnail.
    encoder.set_exif_metadata([&b"MM\0*\0\0\0\x08\0\x01"[..], &entry, b"\0\0\0\0\xff\xd9"].concat()).unwrap();
    let image = grey(16, 8, |x, _| if x < 8 { 255 } else { 0 });
    encoder.write_image(&image, 16, 8, ExtendedColorType::L8).unwrap();
    bytes
}

#[test]
fn every_colour_type_gives_rgb() {
    let cases = [
        (png(RgbImage::from_pixel(2, 1, [1, 2, 3].into())), [1, 2, 3, 1, 2, 3], &[][..]),
        (png(grey(2, 1, |x, _| 50 + x as u8)), [50, 50, 50, 51, 51, 51], &[]),
        (png(RgbaImage::from_pixel(2, 1, [1, 2, 3, 9].into())), [1, 2, 3, 1, 2, 3], &["transparency"]),
        (png(GrayAlphaImage::from_pixel(2, 1, [7, 9].into())), [7; 6], &["transparency"]),
        (png(ImageBuffer::from_pixel(2, 1, Luma([200u16 * 257]))), [200; 6], &[]),
        (PALETTE_PNG.to_vec(), [10, 20, 30, 200, 100, 50], &[]),
    ];
    for (bytes, expected, notes) in cases {
        let data = open("Photo.PNG", &bytes, &channels_last(&[1, 2, 3])).unwrap();
        assert_eq!((rounded(&data), data.name(0)), (expected.to_vec(), "Photo.PNG".into()));
        assert_notes(&data, notes);
    }
}

#[test]
fn colour_becomes_grey_as_in_pillow() {
    let bytes = png(RgbImage::from_pixel(8, 8, [255, 0, 100].into()));
    let data = open("a.png", &bytes, &channels_first(&[64, 1])).unwrap();
    assert_eq!(rounded(&data), [88; 64]);
    assert_notes(&data, &["colour to grey"]);
}

#[test]
fn exif_orientation_is_applied() {
    let data = open("a.jpg", &oriented_jpeg(6), &channels_first(&[1, 16, 8])).unwrap();
    assert_eq!(rounded(&data), [[255; 64], [0; 64]].concat());
    assert_notes(&data, &["the 16x8 picture is turned upright"]);
}

#[test]
fn resizing_keeps_the_centre_and_does_not_alias() {
    let stripes = grey(96, 32, |x, _| if (32..64).contains(&x) { (x % 2 * 200) as u8 } else { 255 });
    let data = open("a.png", &png(stripes), &channels_first(&[1, 4, 4])).unwrap();
    assert!(rounded(&data).iter().all(|pixel| (96..=104).contains(pixel)), "{:?}", rounded(&data));
    assert_notes(&data, &["the 32x96 picture is resized and centre-cropped to 4x4"]);
}

#[test]
fn tiny_and_thin_pictures_are_enlarged() {
    for (width, height) in [(1, 1), (5_000, 1), (1, 5_000)] {
        let data = open("a.png", &png(grey(width, height, |_, _| 77)), &channels_first(&[1, 3, 40])).unwrap();
        assert_eq!(rounded(&data), [77; 120]);
    }
}

#[test]
fn truncated_pictures_are_refused() {
    let model = channels_first(&[1, 8, 16]);
    let jpeg = oriented_jpeg(1);
    for length in 3..jpeg.len() {
        assert_fails(open("a.jpg", &jpeg[..length], &model), &["truncated"]);
    }
    let bytes = png(grey(16, 8, |x, y| (x * y) as u8));
    assert_fails(open("a.png", &bytes[..bytes.len() / 2], &model), &["truncated"]);
}

#[test]
fn a_huge_picture_is_refused_by_its_header() {
    let mut bytes = encode(grey(8, 8, |_, _| 0), ImageFormat::Jpeg);
    let frame = bytes.windows(2).position(|marker| marker == [0xff, 0xc0]).unwrap();
    bytes[frame + 5..frame + 9].fill(0xee);
    assert_fails(open("a.jpg", &bytes, &channels_first(&[1, 8, 8])), &["128 megapixels"]);
}

#[test]
fn other_formats_and_other_models_are_refused() {
    assert_fails(open("a.jpg", b"RIFF\0\0\0\0WEBPVP8", &channels_first(&[1, 8, 8])), &["WebP", "convert"]);
    assert_fails(open("a.png", PALETTE_PNG, &channels_first(&[128, 9])), &["128x9 input is not a picture"]);
}
