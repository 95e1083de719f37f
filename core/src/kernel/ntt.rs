//! Polynomials modulo `X^4096 + 1` and a prime below `2^50`, and their number-theoretic transform.
//!
//! Residues are whole numbers in doubles, near zero. A fused multiply-add gives the low half of a
//! product exactly (van der Hoeven, Lecerf and Quintin, ACM TOMS 2016), so plain loops are exact
//! and vectorize. The portable twin takes that half from integers. Nothing branches on a residue.
//!
//! A transform takes the coefficients as a 64×64 matrix: six levels between rows, a transposition,
//! and six more. A product with a reduced factor and one of magnitude `X ≤ 4p` lies within
//! `p/2 + X/8`; the comments below keep to that bound.

use super::doubles::transpose_by_blocks;
use bytemuck::{Pod, Zeroable, cast_mut, cast_ref};
use multiversion::multiversion;
use multiversion::target::target_cfg_f;
use std::array::from_fn;
use ufo_ir::lattice::DEGREE;

const SIDE: usize = 64;
/// Adding this leaves a double below `2^51` no bits for a fraction.
const ROUNDER: f64 = (3u64 << 51) as f64;

type Row = [f64; SIDE];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Limb([Row; SIDE]);

impl Limb {
    pub fn values(&self) -> &[f64; DEGREE] {
        cast_ref(self)
    }

    pub fn values_mut(&mut self) -> &mut [f64; DEGREE] {
        cast_mut(self)
    }
}

/// The nearest integer, for a magnitude below `2^51`, in a form that vectorizes.
#[inline(always)]
pub fn to_integer(x: f64) -> i64 {
    (x + ROUNDER).to_bits() as i64 - ROUNDER.to_bits() as i64
}

#[inline(always)]
pub fn from_integer(x: i64) -> f64 {
    f64::from_bits((x + ROUNDER.to_bits() as i64) as u64) - ROUNDER
}

#[derive(Clone, Copy)]
struct Modulus {
    prime: f64,
    inverse: f64,
}

/// A library's fused multiply-add branches on its operands, so `FUSED` is only for processors that have one.
impl Modulus {
    #[inline(always)]
    fn quotient<const FUSED: bool>(self, x: f64) -> f64 {
        (if FUSED { x.mul_add(self.inverse, ROUNDER) } else { x * self.inverse + ROUNDER }) - ROUNDER
    }

    /// To within `p/2`, and a hair.
    #[inline(always)]
    fn reduce<const FUSED: bool>(self, x: f64) -> f64 {
        let quotient = self.quotient::<FUSED>(x);
        if FUSED { quotient.mul_add(-self.prime, x) } else { x - quotient * self.prime }
    }

    #[inline(always)]
    fn times<const FUSED: bool>(self, x: f64, reduced: f64) -> f64 {
        let high = x * reduced;
        if FUSED {
            return self.reduce::<FUSED>(high) + x.mul_add(reduced, -high);
        }
        let multiple = to_integer(high * self.inverse).wrapping_mul(self.prime as i64);
        self.reduce::<FUSED>(whole(x).wrapping_mul(to_integer(reduced)).wrapping_sub(multiple) as f64)
    }
}

/// As [`to_integer`], for a whole number up to `2^52`.
#[inline(always)]
fn whole(x: f64) -> i64 {
    let half = to_integer(x / 2.0);
    2 * half + to_integer(x - 2.0 * from_integer(half))
}

/// The roots of one direction. Entry `m + i` serves block `i` of the level with `m` blocks.
struct Roots {
    between_rows: Row,
    /// The same after the transposition, where each column has roots of its own.
    by_column: Limb,
}

pub struct Prime {
    pub value: u64,
    modulus: Modulus,
    forward: Roots,
    inverse: Roots,
}

impl Prime {
    /// `value` must be 1 modulo twice the degree.
    pub fn new(value: u64) -> Self {
        let order = 2 * DEGREE as u64;
        let mut candidates = (2..).map(|base| power(base, (value - 1) / order, value));
        let root =
            candidates.find(|&root| power(root, order / 2, value) == value - 1).expect("there is a root");
        let roots = |root: u64| {
            let next = |&last: &u64| Some((u128::from(last) * u128::from(root) % u128::from(value)) as u64);
            let powers: Vec<u64> = std::iter::successors(Some(1), next).take(DEGREE).collect();
            let at =
                |index: usize| centred(powers[index.reverse_bits() >> (usize::BITS - DEGREE.ilog2())], value);
            let within = |entry: usize, column: usize| {
                let blocks = 1 << entry.max(1).ilog2();
                at(blocks * (SIDE + column) + entry % blocks)
            };
            let by_column = Limb(from_fn(|entry| from_fn(|column| within(entry, column))));
            Roots { between_rows: from_fn(at), by_column }
        };
        let modulus = Modulus { prime: value as f64, inverse: (value as f64).recip() };
        Self { value, modulus, forward: roots(root), inverse: roots(power(root, order - 1, value)) }
    }

    /// `base^exponent`, reduced, for a public base. A negative exponent inverts.
    pub fn constant(&self, base: u64, exponent: i64) -> f64 {
        centred(power(base, exponent.rem_euclid(self.value as i64 - 1) as u64, self.value), self.value)
    }

    /// The product of two reduced constants.
    pub fn product(&self, a: f64, b: f64) -> f64 {
        self.modulus.times::<false>(a, b)
    }

    /// From coefficients within `2p` to reduced values.
    pub fn transform(&self, limb: &mut Limb) {
        dispatched_forward(self, limb);
    }

    /// From reduced values to the coefficients times the degree, within `p`.
    pub fn transform_back(&self, limb: &mut Limb) {
        dispatched_inverse(self, limb);
    }

    /// Multiplies residues within `4p` by a reduced constant, and reduces them.
    pub fn scale(&self, limb: &mut Limb, factor: f64) {
        scale(self.modulus, limb.values_mut(), factor);
    }

    /// On reduced residues, which it leaves reduced.
    pub fn add_products<const N: usize>(&self, sum: &mut Limb, lefts: [&Limb; N], rights: [&Limb; N]) {
        const { assert!(N <= 6, "the sum must stay within 4p") };
        add_products(self.modulus, sum.values_mut(), lefts.map(Limb::values), rights.map(Limb::values));
    }
}

fn power(base: u64, exponent: u64, prime: u64) -> u64 {
    let times = |a: u64, b: u64| (u128::from(a) * u128::from(b) % u128::from(prime)) as u64;
    (0..u64::BITS)
        .rev()
        .fold(1, |result, bit| times(times(result, result), if exponent >> bit & 1 == 1 { base } else { 1 }))
}

fn centred(residue: u64, prime: u64) -> f64 {
    residue as f64 - if residue > prime / 2 { prime as f64 } else { 0.0 }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn scale(modulus: Modulus, residues: &mut [f64; DEGREE], factor: f64) {
    const FUSED: bool = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    for residue in residues {
        *residue = modulus.reduce::<FUSED>(modulus.times::<FUSED>(*residue, factor));
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_products<const N: usize>(
    modulus: Modulus,
    sums: &mut [f64; DEGREE],
    lefts: [&[f64; DEGREE]; N],
    rights: [&[f64; DEGREE]; N],
) {
    const FUSED: bool = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    for (at, sum) in sums.iter_mut().enumerate() {
        let mut total = *sum;
        for nth in 0..N {
            total += modulus.times::<FUSED>(lefts[nth][at], rights[nth][at]);
        }
        *sum = modulus.reduce::<FUSED>(total);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn dispatched_forward(prime: &Prime, limb: &mut Limb) {
    const FUSED: bool = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    forward::<FUSED>(prime, limb);
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn dispatched_inverse(prime: &Prime, limb: &mut Limb) {
    const FUSED: bool = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    inverse::<FUSED>(prime, limb);
}

#[inline(always)]
pub(super) fn forward<const FUSED: bool>(Prime { modulus, forward: roots, .. }: &Prime, limb: &mut Limb) {
    for blocks in [1, 4, 16] {
        two_levels::<FUSED, true, false, false>(*modulus, roots, blocks, limb);
    }
    transpose::<FUSED>(limb);
    for blocks in [1, 4] {
        two_levels::<FUSED, true, true, false>(*modulus, roots, blocks, limb);
    }
    two_levels::<FUSED, true, true, true>(*modulus, roots, 16, limb);
}

#[inline(always)]
pub(super) fn inverse<const FUSED: bool>(Prime { modulus, inverse: roots, .. }: &Prime, limb: &mut Limb) {
    for blocks in [16, 4, 1] {
        two_levels::<FUSED, false, true, false>(*modulus, roots, blocks, limb);
    }
    transpose::<FUSED>(limb);
    for blocks in [16, 4, 1] {
        two_levels::<FUSED, false, false, false>(*modulus, roots, blocks, limb);
    }
}

#[inline(always)]
fn two_levels<const FUSED: bool, const FORWARD: bool, const BY_COLUMN: bool, const LAST: bool>(
    m: Modulus,
    roots: &Roots,
    blocks: usize,
    limb: &mut Limb,
) {
    let quarter = SIDE / blocks / 4;
    for (block, rows) in limb.0.chunks_exact_mut(4 * quarter).enumerate() {
        let entries = [blocks + block, 2 * (blocks + block), 2 * (blocks + block) + 1];
        let shared =
            [roots.between_rows[entries[0]], roots.between_rows[entries[1]], roots.between_rows[entries[2]]];
        let own =
            [&roots.by_column.0[entries[0]], &roots.by_column.0[entries[1]], &roots.by_column.0[entries[2]]];
        for at in 0..quarter {
            let Ok([a, b, c, d]) =
                rows.get_disjoint_mut([at, at + quarter, at + 2 * quarter, at + 3 * quarter])
            else {
                continue;
            };
            butterflies::<FUSED, FORWARD, BY_COLUMN, LAST>(m, (shared, own), a, b, c, d);
        }
    }
}

#[inline(always)]
fn butterflies<const FUSED: bool, const FORWARD: bool, const BY_COLUMN: bool, const LAST: bool>(
    m: Modulus,
    (shared, own): ([f64; 3], [&Row; 3]),
    a: &mut Row,
    b: &mut Row,
    c: &mut Row,
    d: &mut Row,
) {
    // One product ahead of the others shortens the chains of dependent steps, which bound the speed.
    if FORWARD {
        for at in 0..SIDE {
            d[at] = m.times::<FUSED>(d[at], if BY_COLUMN { own[0][at] } else { shared[0] });
        }
    }
    for at in 0..SIDE {
        let [root, left, right] = if BY_COLUMN { [own[0][at], own[1][at], own[2][at]] } else { shared };
        let mut results = if FORWARD {
            // From within 2.3p, products lie within 0.9p, and results within 2.3p again.
            let (first, third, fourth) = (m.reduce::<FUSED>(a[at]), m.times::<FUSED>(c[at], root), d[at]);
            let (even, odd) =
                (m.times::<FUSED>(b[at] + fourth, left), m.times::<FUSED>(b[at] - fourth, right));
            [first + third + even, first + third - even, first - third + odd, first - third - odd]
        } else {
            // From within p, results lie within p again.
            let (first, second) = (m.reduce::<FUSED>(a[at] + b[at]), m.times::<FUSED>(a[at] - b[at], left));
            let (third, fourth) = (m.reduce::<FUSED>(c[at] + d[at]), m.times::<FUSED>(c[at] - d[at], right));
            [
                first + third,
                m.reduce::<FUSED>(second + fourth),
                m.times::<FUSED>(first - third, root),
                m.times::<FUSED>(second - fourth, root),
            ]
        };
        if LAST {
            results = [
                m.reduce::<FUSED>(results[0]),
                m.reduce::<FUSED>(results[1]),
                m.reduce::<FUSED>(results[2]),
                m.reduce::<FUSED>(results[3]),
            ];
        }
        [a[at], b[at], c[at], d[at]] = results;
    }
}

/// `FUSED` also stands for the code that may use this processor's own vectors.
#[inline(always)]
fn transpose<const FUSED: bool>(limb: &mut Limb) {
    #[cfg(target_arch = "x86_64")]
    if FUSED && super::x86::transpose_doubles(&mut limb.0) {
        return;
    }
    transpose_by_blocks(&mut limb.0, |rows| from_fn(|column| rows.map(|row| row[column])));
}
