//! Each kernel beside its limit, on one core: raw AES from the `aes` crate, or a memory copy.
//!
//! Within a group all throughputs count the same thing, so they compare directly.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use bytemuck::{cast_slice, cast_slice_mut};
use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput};
use std::hint::black_box;
use std::num::Wrapping;
use std::time::Duration;
use ufo_core::kernel::{self, Block, Cipher, Code, DigitRows, Line, Side};
use ufo_ir::linear::Lane;
use ufo_ir::ot::{FerretSet, OtSource};

const KEY: Block = 0x5eed;
const LINE_BYTES: usize = size_of::<Line>();
/// 16 KB, which the first-level cache holds.
const CACHED_LINES: usize = 256;
/// A tensor of 16×32×32.
const ELEMENTS: usize = 1 << 14;
/// The Winograd tiles of a 32×32 picture.
const COLUMNS: usize = 256;
/// Trees are expanded together, one per block of a line.
const TREES: usize = 4;

struct Group<'a>(BenchmarkGroup<'a, WallTime>);

impl<'a> Group<'a> {
    fn beside_aes(criterion: &'a mut Criterion, name: &str) -> Self {
        let mut group = Self(criterion.benchmark_group(name));
        let aes = Aes128::new(&KEY.to_le_bytes().into());
        let mut blocks = vec![aes::Block::default(); 4 * CACHED_LINES];
        group.measure("limit: raw AES", CACHED_LINES * LINE_BYTES, || {
            aes.encrypt_blocks(black_box(&mut blocks));
        });
        group
    }

    fn beside_copy(criterion: &'a mut Criterion, name: &str, bytes: usize) -> Self {
        let mut group = Self(criterion.benchmark_group(name));
        let (source, mut target) = (random_lines(bytes / LINE_BYTES), random_lines(bytes / LINE_BYTES));
        group.measure("limit: copy", bytes, || black_box(&mut target).copy_from_slice(&source));
        group
    }

    fn measure<R>(&mut self, name: &str, bytes: usize, mut work: impl FnMut() -> R) {
        self.0.throughput(Throughput::BytesDecimal(bytes as u64));
        self.0.bench_function(name, |bencher| bencher.iter(&mut work));
    }
}

fn random_lines(count: usize) -> Vec<Line> {
    let mut lines = vec![Line::default(); count];
    Cipher::new(KEY).stream(0, &mut lines);
    lines
}

fn random_lanes<L: Lane>(count: usize) -> Vec<L> {
    cast_slice(&random_lines(count / L::PER_VECTOR)).to_vec()
}

fn streams(criterion: &mut Criterion) {
    let mut group = Group::beside_aes(criterion, "streams");
    let (cipher, mut lines) = (Cipher::new(KEY), random_lines(CACHED_LINES));
    let bytes = size_of_val(&lines[..]);
    group.measure("stream", bytes, || cipher.stream(0, black_box(&mut lines)));
    group.measure("hash", bytes, || cipher.hash(0, KEY, black_box(&mut lines)));
    let plane = lines.first_chunk().expect("a plane takes 128 lines");
    group.measure("hashed bits", size_of_val(plane), || cipher.hashed_bits(0, None, black_box(plane)));
    group.measure("SoftSpoken fold", bytes, || cipher.fold_bits(black_box(&lines), 0, 0));
}

/// Counts bytes of leaves. Half-Tree encrypts one block a leaf.
fn trees(criterion: &mut Criterion) {
    let (mut group, cipher) = (Group::beside_aes(criterion, "trees"), Cipher::new(KEY));
    for depth in [4, 8, FerretSet::K19.depth()] {
        let (mut levels, mut leaves) = (random_lines(depth), random_lines(1 << depth));
        let (roots, paths, bytes) = (levels[0], [1, 2, 3, 4], size_of_val(&leaves[..]));
        group.measure(&format!("owned, depth {depth}"), bytes, || {
            cipher.expand((0, roots), KEY, paths, &mut levels[1..], black_box(&mut leaves));
        });
        group.measure(&format!("punctured, depth {depth}"), bytes, || {
            cipher.expand_punctured(0, &levels, paths, black_box(&mut leaves));
        });
    }
}

/// Counts bytes of streams: a product with a `k`-bit digit takes `2^k` lanes of them.
fn digit_products<L: Lane>(criterion: &mut Criterion) {
    let mut group = Group::beside_aes(criterion, &format!("digit product, {}-bit lanes", L::BITS));
    let (cipher, rows) = (Cipher::new(KEY), random_lanes::<L>(TREES * COLUMNS + L::PER_VECTOR));
    for k in [1, 2, 4, 6, 8] {
        let (leaves, mut masked) = (random_lines(1 << k), rows.clone());
        let mut shares = random_lines(COLUMNS / L::PER_VECTOR * k);
        let mut multiply = |side: Side<L>| {
            let shares = black_box(&mut shares);
            cipher.multiply_digits(DigitRows {
                quad: 0,
                leaves: &leaves,
                trees: 0..TREES,
                columns: COLUMNS,
                side,
                shares,
            });
        };
        let bytes = (TREES * COLUMNS * size_of::<L>()) << k;
        group.measure(&format!("client, k={k}"), bytes, || {
            multiply(Side::Owner { rows: &rows, masked: &mut masked });
        });
        group.measure(&format!("server, k={k}"), bytes, || {
            multiply(Side::Punctured { digits: &[0, 1, 1, 0], masked: &masked });
        });
    }
}

/// Counts the bytes read from the secret, ten blocks an OT, beside a copy of the whole secret.
fn lpn_encoding(criterion: &mut Criterion) {
    let code = Code(Cipher::new(KEY));
    for set in OtSource::all().filter_map(|source| source.stages().pop()) {
        let (secret, mut outputs) = (random_lines(set.secret_ots() / 4), random_lines(set.group_ots() / 4));
        let mut group = Group::beside_copy(criterion, &format!("LPN, {set:?}"), size_of_val(&secret[..]));
        // Fresh columns each time, or the cache would hold just the entries that these ones read.
        let mut firsts = (0..set.groups()).map(|group| group * set.group_ots() / set.abreast).cycle();
        group.measure("encode", 10 * size_of_val(&outputs[..]), || {
            let (first, outputs) = (firsts.next().unwrap_or(0), black_box(&mut outputs));
            if set.abreast == 1 {
                code.encode::<u128>(cast_slice(&secret), first, cast_slice_mut(outputs))
            } else {
                code.encode(&secret, first, outputs)
            }
        });
    }
}

/// Counts bytes of words.
fn transposition(criterion: &mut Criterion) {
    let words: Vec<u64> = cast_slice(&random_lines(ELEMENTS / 8)).to_vec();
    let bytes = size_of_val(&words[..]);
    let mut group = Group::beside_copy(criterion, "transposition", bytes);
    group.measure("to 16 planes", bytes, || kernel::to_planes(black_box(&words), 16));
    let planes = kernel::to_planes(&words, 16);
    let planes: Vec<&[Line]> = planes.iter().map(Vec::as_slice).collect();
    group.measure("from 16 planes", bytes, || kernel::from_planes(black_box(&planes), ELEMENTS));
    let (mut rows, mut blocks) = ([[Line::default(); 64]; 2], random_lines(128));
    cast_slice_mut(&mut rows).copy_from_slice(&blocks);
    group.measure("rows to OTs", size_of_val(&rows), || {
        kernel::transpose_rows(black_box(rows), black_box(&mut blocks));
    });
}

/// Counts bytes of unpacked elements.
fn packing<L: Lane>(criterion: &mut Criterion, width: u32) {
    let (mut elements, mut packed) = (random_lanes::<L>(ELEMENTS), Vec::new());
    let (name, bytes) = (format!("packing, {width} of {} bits", L::BITS), size_of_val(&elements[..]));
    let mut group = Group::beside_copy(criterion, &name, bytes);
    let mut repacked = Vec::new();
    group.measure("pack", bytes, || {
        repacked.clear();
        kernel::pack(&elements, width, black_box(&mut repacked));
    });
    kernel::pack(&elements, width, &mut packed);
    group.measure("unpack", bytes, || kernel::unpack(&packed, width, black_box(&mut elements)));
}

fn main() {
    let criterion = &mut Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(500))
        .nresamples(2000)
        .configure_from_args();
    streams(criterion);
    trees(criterion);
    digit_products::<Wrapping<u16>>(criterion);
    digit_products::<Wrapping<u32>>(criterion);
    digit_products::<Wrapping<u64>>(criterion);
    lpn_encoding(criterion);
    transposition(criterion);
    packing::<Wrapping<u16>>(criterion, 15);
    packing::<Wrapping<u32>>(criterion, 19);
    packing::<Wrapping<u64>>(criterion, 19);
    criterion.final_summary();
}
