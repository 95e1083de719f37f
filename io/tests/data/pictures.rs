use crate::support::*;
use image::codecs::jpeg::JpegEncoder;
use image::{
    ExtendedColorType, GrayAlphaImage, ImageBuffer, ImageEncoder, ImageFormat, Luma, RgbImage, RgbaImage,
};
use ufo_io::{InputFormat, Pixels};

/// A 2x1 PNG with a one-bit palette: (10, 20, 30), then (200, 100, 50).
const PALETTE_PNG: &[u8] = b"\
    \x89PNG\x0d\x0a\x1a\x0a\0\0\0\x0dIHDR\0\0\0\x02\0\0\0\x01\x01\x03\0\0\0\xce\
    \xec\xed\xc9\0\0\0\x06PLTE\x0a\x14\x1e\xc8d\x32w\xa0\xb3\x9c\0\0\0\x0aIDATx\
    \x9ccp\0\0\0B\0A\x29\x37\xf4\xef\0\0\0\0IEND\xaeB\x60\x82";

const AFTER_PNG_HEADER: usize = 33;

fn with_png_chunk(file: &[u8], at: usize, name: &[u8; 4], data: &[u8]) -> Vec<u8> {
    let (body, mut checksum) = ([name, data].concat(), flate2::Crc::new());
    checksum.update(&body);
    [&file[..at], &(data.len() as u32).to_be_bytes(), &body, &checksum.sum().to_be_bytes(), &file[at..]]
        .concat()
}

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
    assert_notes(&data, &["the 8x16 picture is turned upright"]);
}

#[test]
fn resizing_keeps_the_centre_and_does_not_alias() {
    let stripes = grey(96, 32, |x, _| if (32..64).contains(&x) { (x % 2 * 200) as u8 } else { 255 });
    let data = open("a.png", &png(stripes), &channels_first(&[1, 4, 4])).unwrap();
    // As in torchvision, the outer pixels take in some of the white beside the crop.
    assert_eq!(rounded(&data), [116, 100, 100, 123].repeat(4));
    assert_notes(&data, &["the 96x32 picture is resized and centre-cropped to 4x4"]);
}

#[test]
fn the_crops_offset_is_rounded_half_to_even() {
    for (width, first) in [(9, 0), (11, 2), (13, 2), (15, 4)] {
        let data = open("a.png", &png(grey(width, 8, |x, _| x as u8)), &channels_first(&[1, 8, 8])).unwrap();
        assert_eq!(rounded(&data)[..8], Vec::from_iter(first..first + 8));
    }
}

/// The expected values are torchvision's, from `Resize(4)` and `CenterCrop(3)` on Pillow's pictures.
#[test]
fn resizing_rounds_as_pillow_does() {
    let texture = |x: u32, y: u32, channel: u32| ((x * x * 37 + y * 101 + channel * x * y * 13) % 256) as u8;
    let resized = |channels| InputFormat { resize: Some(4), ..channels_last(&[3, 3, channels]) };
    let data = open("a", &png(grey(15, 11, |x, y| texture(x, y, 0))), &resized(1)).unwrap();
    assert_eq!(rounded(&data), [116, 113, 135, 135, 128, 116, 130, 125, 122]);
    let translucent = RgbaImage::from_fn(15, 11, |x, y| [0, 1, 2, 3].map(|at| texture(x, y, at)).into());
    assert_eq!(
        rounded(&open("a", &png(translucent), &resized(4)).unwrap())[..12],
        [112, 145, 109, 109, 121, 137, 90, 113, 142, 117, 110, 113]
    );
}

#[test]
fn orientation_is_read_wherever_pillow_reads_it() {
    let exif = |kind: u8, value: [u8; 4]| {
        [&b"MM\0*\0\0\0\x08\0\x01\x01\x12\0"[..], &[kind, 0, 0, 0, 1], &value, &[0; 4]].concat()
    };
    let (short, long) = (exif(3, [0, 3, 0, 0]), exif(4, [0, 0, 0, 3]));
    let xmp = b"XML:com.adobe.xmp\0\0\0\0\0<rdf:Description tiff:Orientation=\"3\"/>";
    let plain = png(grey(2, 1, |x, _| 1 + x as u8));
    let before_end = plain.len() - 12;
    let mut webp = encode(grey(2, 1, |x, _| 1 + x as u8), ImageFormat::WebP);
    webp.extend([&b"EXIF\x20\0\0\0Exif\0\0"[..], &short].concat());
    let length = webp.len() as u32 - 8;
    webp[4..8].copy_from_slice(&length.to_le_bytes());
    for bytes in [
        with_png_chunk(&plain, before_end, b"eXIf", &short),
        with_png_chunk(&plain, AFTER_PNG_HEADER, b"eXIf", &long),
        with_png_chunk(&plain, AFTER_PNG_HEADER, b"iTXt", xmp),
        webp,
    ] {
        assert_eq!(rounded(&open("a", &bytes, &channels_last(&[1, 2, 3])).unwrap()), [2, 2, 2, 1, 1, 1]);
    }
}

#[test]
fn a_pngs_colour_profile_is_never_inflated() {
    let plain = png(grey(2, 1, |_, _| 9));
    let bytes = with_png_chunk(&plain, AFTER_PNG_HEADER, b"iCCP", b"name\0\0not even a deflate stream");
    assert_eq!(rounded(&open("a", &bytes, &channels_last(&[1, 2, 3])).unwrap()), [9; 6]);
}

#[test]
fn a_png_too_short_for_its_size_is_refused_by_the_header() {
    let plain = png(grey(2, 1, |_, _| 9));
    let header = [&[11_000u32.to_be_bytes(); 2].concat()[..], &[16, 6, 0, 0, 0]].concat();
    let bytes = with_png_chunk(&[&plain[..8], &plain[AFTER_PNG_HEADER..]].concat(), 8, b"IHDR", &header);
    assert_fails(open("a", &bytes, &channels_last(&[1, 2, 3])), &["truncated or corrupt"]);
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
fn a_size_above_the_limit_or_beyond_the_file_is_refused_by_the_header() {
    let mut bytes = encode(grey(8, 8, |_, _| 0), ImageFormat::Jpeg);
    let frame = bytes.windows(2).position(|marker| marker == [0xff, 0xc0]).unwrap();
    for (side, cause) in [(60_000u16, "128 megapixels"), (1_000, "truncated or corrupt")] {
        bytes[frame + 5..frame + 9].copy_from_slice(&[side.to_be_bytes(); 2].concat());
        assert_fails(open("a.jpg", &bytes, &channels_first(&[1, 8, 8])), &[cause]);
    }
}

#[test]
fn other_formats_and_other_models_are_refused() {
    assert_fails(open("a.jpg", b"GIF89a", &channels_first(&[1, 8, 8])), &["GIF", "convert"]);
    assert_fails(open("a.png", PALETTE_PNG, &channels_first(&[128, 9])), &["128x9 input is not a picture"]);
}

#[test]
fn tiff_bmp_and_webp_are_read_and_refused_when_cut_short() {
    let picture = RgbImage::from_fn(8, 8, |x, y| [x as u8, y as u8, 200].into());
    let expected = Vec::from_iter(picture.iter().map(|&sample| i32::from(sample)));
    for format in [ImageFormat::Tiff, ImageFormat::Bmp, ImageFormat::WebP] {
        let (bytes, model) = (encode(picture.clone(), format), channels_last(&[8, 8, 3]));
        let data = open("a", &bytes, &model).unwrap();
        assert_eq!(rounded(&data), expected, "{format:?}");
        assert_notes(&data, &[]);
        assert_fails(open("a", &bytes[..bytes.len() / 2], &model), &["truncated"]);
    }
    let floats = encode(image::Rgb32FImage::new(8, 8), ImageFormat::Tiff);
    assert_fails(open("a", &floats, &channels_last(&[8, 8, 3])), &["floats", ".npy"]);
}

#[test]
fn raw_pixels_are_the_stored_integers() {
    let raw = |top| InputFormat { pixels: Pixels::Raw { top }, ..InputFormat::plain(vec![1, 2, 2], false) };
    let (deep, shallow) = (ImageBuffer::from_pixel(2, 2, Luma([3000u16])), png(grey(2, 2, |_, _| 200)));
    for format in [ImageFormat::Png, ImageFormat::Tiff] {
        assert_eq!(rounded(&open("a", &encode(deep.clone(), format), &raw(4095)).unwrap()), [3000; 4]);
    }
    assert_eq!(rounded(&open("a", &shallow, &raw(255)).unwrap()), [200; 4]);
    assert_notes(
        &open("a", &shallow, &raw(4095)).unwrap(),
        &["warning: the 2x2 picture is stored in 8 bits"],
    );
}

#[test]
fn blue_comes_first_before_it_is_normalized() {
    let bytes = png(RgbImage::from_fn(2, 1, |x, _| [1 + x as u8, 20, 130].into()));
    let bgr = |format| InputFormat { bgr: true, mean: vec![100.0 / 255.0, 0.0, 0.0], ..format };
    assert_eq!(
        rounded(&open("a", &bytes, &bgr(channels_first(&[3, 1, 2]))).unwrap()),
        [30, 30, 20, 20, 1, 2]
    );
    assert_eq!(rounded(&open("a", &bytes, &bgr(channels_last(&[1, 2, 3]))).unwrap()), [30, 20, 1, 30, 20, 2]);
    assert_fails(open("a", &bytes, &InputFormat { bgr: true, ..channels_first(&[1, 8, 8]) }), &["--bgr"]);
}

#[test]
fn a_resize_beyond_the_input_crops_tighter() {
    let framed =
        png(grey(32, 16, |x, y| if (11..21).contains(&x) && (3..13).contains(&y) { 90 } else { 255 }));
    let resized = |side| InputFormat { resize: Some(side), ..channels_first(&[1, 4, 4]) };
    assert_eq!(rounded(&open("a", &framed, &resized(8)).unwrap()), [90; 16]);
    assert!(rounded(&open("a", &framed, &resized(4)).unwrap())[0] > 200);
    assert_fails(open("a", &framed, &resized(3)), &["at least 4"]);
}
