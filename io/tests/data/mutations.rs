//! Damaged files give an error or well-formed rows, never a panic.

use crate::support::*;
use image::{ImageFormat, RgbImage};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use ufo_io::data::{Dataset, npy_bytes_f32, npy_bytes_i64};

const ROUNDS: usize = 500;

fn mutate(original: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..6) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.random_range(b'0'..=b'9')),
            2 => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0xff),
            3 => bytes[at] = 0,
            _ => bytes[at] ^= 1 << rng.random_range(0..8),
        }
    }
    bytes
}

#[test]
fn mutated_files_are_refused_or_read_whole() {
    let (format, folder) = (channels_first(&[3, 2, 2]), TempDir::new().unwrap());
    let floats = npy_bytes_f32(&[2, 3, 2, 2], &[0.5; 24]);
    let photo = RgbImage::from_fn(20, 12, |x, y| [(x * 12) as u8, (y * 20) as u8, (x * y) as u8].into());
    // The flag says whether checksums cover all the values.
    let originals = [
        ("x.npz", zip(&[("x.npy", &floats), ("y.npy", &npy_bytes_i64(&[2], &[0, 1]))]), true),
        ("x.png", png(photo.clone()), true),
        ("x.npy", floats, false),
        ("x.csv", b"a,b,c,d,e,f,g,h,i,j,k,l\n1,2,3,4,5,6,7,8,9,\"1\",1e3,.5\n".to_vec(), false),
        ("x.pb", tensor_proto(&[1, 3, 2, 2], 1, 9, &[0x3f; 48]), false),
        ("x.jpg", encode(photo, ImageFormat::Jpeg), false),
    ];
    let mut rng = StdRng::seed_from_u64(1);
    for (name, original, has_checksum) in originals {
        let intact = open(name, &original, &format).unwrap().row(0).unwrap();
        let mut refused = 0;
        for round in 0..ROUNDS {
            let Ok(data) =
                Dataset::read(&put(&folder, name, &mutate(&original, &mut rng)).as_path().into(), &format)
            else {
                refused += 1;
                continue;
            };
            let row = data.row(data.len() - 1).unwrap();
            assert!(row.len() == 12 && row.iter().all(|x| x.is_finite()), "{name}, round {round}");
            assert!(!has_checksum || row == intact, "{name}, round {round}");
        }
        assert!(refused > ROUNDS / 4, "{name}: only {refused} were refused");
    }
}
