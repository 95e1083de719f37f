//! Holds every AES kernel to its portable twin. Tests run this, and so does a browser as it starts, since its
//! compiler is not the one that the tests have seen.

use super::{Cipher, Grower, Line};
use bytemuck::cast_slice_mut;

/// On fixed, public inputs.
pub fn equal_their_twin() -> bool {
    let mut all = Vec::from_iter(Cipher::every(42).map(outputs));
    all.pop().is_some_and(|portable| all.iter().all(|lines| *lines == portable))
}

fn outputs(cipher: Cipher) -> Vec<Line> {
    let (mut stream, mut sums) = ([Line::default(); 129], [Line::default(); 7]);
    cipher.stream(5, &mut stream);
    let [plane @ .., root] = &stream;
    let mut all = [None, Some(9)].map(|delta| cipher.hashed_bits(128, delta, plane)).concat().concat();
    all.push(cipher.hash_at([0, 513, 7, 1 << 40], plane[0]));
    for delta in [None, Some(9)] {
        let mut words = [Line::default(); 128];
        cipher.hashed_words(100, delta, plane, cast_slice_mut(&mut words));
        all.extend(words);
    }
    let [mut leaves, mut punctured] = [(); 2].map(|()| vec![Line::default(); 256]);
    cipher.expand((6, *root), 77, [0, 3, 200, 255], &mut sums, &mut leaves);
    cipher.expand_punctured(6, &plane[..8], [0, 3, 200, 255], &mut punctured);
    all.extend(cipher.grow_noise(6, *root, Grower::Sender(77), &mut sums));
    all.extend(cipher.grow_noise(6, *root, Grower::Receiver([0, 3, 200, 255]), &mut sums));
    let (total, by_bit) = cipher.fold_bits(&leaves, 2, 11);
    [&stream[..], &all, &sums, &leaves, &punctured, &[total], &by_bit].concat()
}
