use super::*;
use bytemuck::{cast_slice, cast_slice_mut};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::num::Wrapping;
use ufo_ir::linear::Lane;
use ufo_ir::range::low_bits;

fn lines(rng: &mut StdRng, count: usize) -> Vec<Line> {
    (0..count).map(|_| Line(rng.random())).collect()
}

#[test]
fn every_backend_computes_the_fips_197_example() {
    let block = |hex: u128| hex.swap_bytes();
    let plain = block(0x0011_2233_4455_6677_8899_aabb_ccdd_eeff);
    for cipher in Cipher::every(block(0x0001_0203_0405_0607_0809_0a0b_0c0d_0e0f)) {
        let mut line = [Line::splat(plain)];
        cipher.hash(0, 0, &mut line);
        assert_eq!(line[0].blocks()[0], plain ^ block(0x69c4_e0d8_6a7b_0430_d8cd_b780_70b4_c55a));
    }
}

#[test]
fn vector_kernels_equal_their_portable_twin() {
    assert!(equal_their_twin());
}

/// Equal inputs give equal hashes exactly where they share a key.
#[test]
fn no_key_hashes_more_than_128_blocks() {
    let (cipher, mut lines) = (Cipher::new(3), vec![Line::splat(5); 1000]);
    cipher.hash(70, 0, &mut lines);
    let mut hashes = cast_slice::<_, Block>(&lines).to_vec();
    let places = [0, 231, 1026, 3999];
    let scattered = cipher.hash_at(places.map(|place| 4 * 70 + place), Line::splat(5));
    assert_eq!(*scattered.blocks(), places.map(|place| hashes[place as usize]));
    hashes.sort_unstable();
    assert_eq!(hashes.chunk_by(Block::eq).map(<[_]>::len).max(), Some(128));
}

#[test]
fn equal_seeds_grow_apart_in_every_tree_and_stream() {
    let (cipher, mut seen) = (Cipher::new(3), std::collections::HashSet::<Block>::new());
    let same = vec![Line::splat(5); 256];
    let mut only_first = vec![Line::default(); 256];
    only_first[0] = same[0];
    for number in 0..8 {
        let mut leaves = [Line::default(); 8];
        cipher.expand((number, same[0]), 9, [0; 4], &mut [Line::default(); 2], &mut leaves);
        let streams = (0..16).map(|tree| cipher.fold_bits(&only_first, tree, number as u64).0);
        assert!(streams.chain(leaves).flat_map(|line| *line.blocks()).all(|block| seen.insert(block)));
    }
}

/// The two parties run on different backends, so this also holds each to the portable twin.
fn digits_multiply_rows<L: Lane>(owner: &Cipher, other: &Cipher, depth: usize, digits: [u8; 4]) {
    let rng = &mut StdRng::seed_from_u64(depth as u64);
    let (roots, delta, flips): (_, Block, [u32; 4]) = (lines(rng, 1)[0], rng.random(), rng.random());
    let paths = from_fn(|tree| low_bits((flips[tree] ^ u32::from(digits[tree])).into(), depth as u32) as u32);
    let (mut known, mut leaves, mut punctured) =
        (vec![roots; depth], lines(rng, 1 << depth), lines(rng, 1 << depth));
    owner.expand((5, roots), delta, flips, &mut known[1..], &mut leaves);
    for (level, line) in known.iter_mut().enumerate() {
        *line ^= bytemuck::cast(paths.map(|path| if path >> level & 1 == 0 { delta } else { 0 }));
    }
    other.expand_punctured(5, &known, paths, &mut punctured);

    let columns = L::PER_VECTOR + 3;
    let rows: Vec<L> = (0..5 * columns).map(|_| L::truncate(rng.random())).collect();
    let mut masked = rows.clone();
    let mut shares = [0; 2].map(|_| vec![Line::default(); 2 * depth]);
    let side = Side::Owner { rows: &rows, masked: &mut masked };
    owner.multiply_digits(DigitRows {
        quad: 5,
        leaves: &leaves,
        trees: 0..4,
        columns,
        side,
        shares: &mut shares[0],
    });
    let side = Side::Punctured { digits: &digits, masked: &masked };
    other.multiply_digits(DigitRows {
        quad: 5,
        leaves: &punctured,
        trees: 0..4,
        columns,
        side,
        shares: &mut shares[1],
    });
    for (bit, column) in (0..depth).flat_map(|bit| (0..columns).map(move |column| (bit, column))) {
        let at = (column / L::PER_VECTOR * depth + bit) * L::PER_VECTOR + column % L::PER_VECTOR;
        let sum = cast_slice::<_, L>(&shares[0])[at] + cast_slice::<_, L>(&shares[1])[at];
        let chosen = (0..4).filter(|&tree| digits[tree] >> bit & 1 == 1);
        let expected = chosen.fold(L::default(), |sum, tree| sum + rows[tree * columns + column]);
        assert_eq!(sum.widen(), expected.widen(), "depth {depth}, digits {digits:?}");
    }
}

#[test]
fn every_digit_of_every_width_multiplies_its_row() {
    let portable = Cipher::every(7).last().unwrap();
    for cipher in Cipher::every(7) {
        for depth in 1..=8 {
            for first in (0..1u32 << depth).step_by(4) {
                let digits = from_fn(|tree| low_bits(u64::from(first) + tree as u64, depth as u32) as u8);
                digits_multiply_rows::<Wrapping<u16>>(&cipher, &portable, depth, digits);
                digits_multiply_rows::<Wrapping<u32>>(&portable, &cipher, depth, digits);
                digits_multiply_rows::<Wrapping<u64>>(&cipher, &cipher, depth, digits);
            }
        }
    }
}

fn packing_round_trips<L: Lane>() {
    let rng = &mut StdRng::seed_from_u64(3);
    for (width, count) in
        (0..=L::BITS as u32).flat_map(|width| [0, 1, 511, 512, 1100].map(|count| (width, count)))
    {
        let elements: Vec<L> = (0..count).map(|_| L::truncate(rng.random())).collect();
        let (mut bytes, mut back) = (Vec::new(), elements.clone());
        pack(&elements, width, &mut bytes);
        assert_eq!(bytes.len(), (count * width as usize).div_ceil(8));
        let set = |word: u64| word.count_ones();
        let kept: u32 = elements.iter().map(|element| set(low_bits(element.widen(), width))).sum();
        assert_eq!(bytes.iter().map(|&byte| set(byte.into())).sum::<u32>(), kept, "no other bit is sent");
        unpack(&bytes, width, &mut back);
        assert!(
            elements.iter().zip(&back).all(|(a, b)| low_bits(a.widen(), width) == b.widen()),
            "{width} bits"
        );
    }
}

#[test]
fn packing_keeps_exactly_the_low_bits() {
    packing_round_trips::<Wrapping<u16>>();
    packing_round_trips::<Wrapping<u32>>();
    packing_round_trips::<Wrapping<u64>>();
}

#[test]
fn a_plane_holds_one_bit_of_every_element() {
    let rng = &mut StdRng::seed_from_u64(4);
    let words: Vec<u64> = (0..700).map(|_| rng.random()).collect();
    let planes = to_planes(&words, 64);
    for (at, word) in words.iter().enumerate() {
        let bit = |plane: &Vec<Line>| plane[at / 512].0[at % 8] >> (at % 512 / 8) & 1;
        assert_eq!(planes.iter().rev().fold(0, |word, plane| word << 1 | bit(plane)), *word);
    }
    assert_eq!(from_planes(&planes.iter().map(Vec::as_slice).collect::<Vec<_>>(), 700), words);
}

#[test]
fn the_code_adds_ten_entries_wherever_a_batch_starts() {
    for dimension in [1 << 16, 1 << 17] {
        let mut secret = lines(&mut StdRng::seed_from_u64(5), dimension / 4);
        let secret: &[Block] = cast_slice_mut(&mut secret);
        let (code, mut stream, mut outputs) =
            (Code(Cipher::new(8)), vec![Line::default(); 160], vec![Line::default(); 32]);
        code.0.stream(0, &mut stream);
        code.encode(secret, 128, cast_slice_mut(&mut outputs));
        let index = |at: usize| match dimension {
            0x10000 => usize::from(cast_slice::<_, u16>(&stream)[at]),
            _ => cast_slice::<_, u32>(&stream)[at] as usize % dimension,
        };
        for (column, output) in (128..).zip(cast_slice::<_, Block>(&outputs)) {
            assert_eq!(*output, (0..10).fold(0, |sum, entry| sum ^ secret[index(10 * column + entry)]));
        }
    }
}

#[test]
fn the_transform_multiplies_polynomials_and_equals_its_portable_twin() {
    use ufo_ir::lattice::{DEGREE, PRIMES};
    let rng = &mut StdRng::seed_from_u64(6);
    for (prime, extreme) in
        PRIMES.into_iter().flat_map(|prime| [(ntt::Prime::new(prime), false), (ntt::Prime::new(prime), true)])
    {
        let half = prime.value as i64 / 2;
        let mut draw =
            |_| if extreme { [-half, half][rng.random_range(0..2)] } else { rng.random_range(-half..=half) };
        let factors: [Vec<i64>; 2] = [(); 2].map(|()| (0..DEGREE).map(&mut draw).collect());
        let [left, right] = [0, 1].map(|side| {
            let mut limb: ntt::Limb = bytemuck::Zeroable::zeroed();
            limb.values_mut()
                .iter_mut()
                .zip(&factors[side])
                .for_each(|(value, &x)| *value = ntt::from_integer(x));
            let mut twin = limb;
            prime.transform(&mut limb);
            ntt::forward::<false>(&prime, &mut twin);
            assert_eq!(limb.values(), twin.values());
            limb
        });
        let mut product: ntt::Limb = bytemuck::Zeroable::zeroed();
        prime.add_products(&mut product, [&left; 6], [&right; 6]);
        let mut twin = product;
        prime.transform_back(&mut product);
        ntt::inverse::<false>(&prime, &mut twin);
        assert!(product.values().iter().zip(twin.values()).all(|(a, b)| (a - b) % prime.value as f64 == 0.0));
        prime.scale(&mut product, prime.constant(DEGREE as u64, -1));
        for at in (0..DEGREE).step_by(13) {
            let term = |from: usize| {
                let sign = if from > at { -1 } else { 1 };
                sign * i128::from(factors[0][from]) * i128::from(factors[1][(DEGREE + at - from) % DEGREE])
            };
            let error =
                6 * (0..DEGREE).map(term).sum::<i128>() - i128::from(ntt::to_integer(product.values()[at]));
            assert_eq!(error % i128::from(prime.value), 0, "coefficient {at}");
        }
    }
}

#[test]
fn four_instances_abreast_each_get_the_code_of_one() {
    let (code, secret) = (Code(Cipher::new(8)), lines(&mut StdRng::seed_from_u64(7), 1 << 10));
    let mut abreast = vec![Line::default(); 256];
    code.encode(&secret, 128, &mut abreast);
    for lane in 0..4 {
        let (own, mut alone) =
            (Vec::from_iter(secret.iter().map(|line| line.blocks()[lane])), [0 as Block; 256]);
        code.encode(&own, 128, &mut alone);
        assert!(abreast.iter().map(|line| line.blocks()[lane]).eq(alone));
    }
}

/// Otherwise the tests above would compare the twin with itself.
#[test]
#[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
fn a_processor_with_aes_gets_its_kernels() {
    #[cfg(target_arch = "aarch64")]
    let has_aes = std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(target_arch = "x86_64")]
    let has_aes = is_x86_feature_detected!("aes");
    assert_eq!(Cipher::every(0).count() > 1, has_aes);
}
