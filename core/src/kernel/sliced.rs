//! AES without AES instructions and without tables, for WebAssembly: eight blocks at once, as eight planes of one
//! bit of every byte (Käsper and Schwabe, CHES 2009). All that is ever used as an index is a constant.

use super::Line;
use super::plane::Plane;
use super::portable::Aes;
use bytemuck::cast;
use std::array::from_fn;

/// Plane `i` holds bit `i` of each byte of each block. Between the first round and the last, each word of a plane is a
/// row of the state, so that mixing columns moves whole words.
type State = [Plane; 8];

/// Each byte's source; 16 and above give zero. The first turns columns into rows, and the third also turns them back.
const TURNED: [u8; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];
const SHIFTED_ROWS: [u8; 16] = [0, 1, 2, 3, 5, 6, 7, 4, 10, 11, 8, 9, 15, 12, 13, 14];
const SHIFTED_AND_TURNED: [u8; 16] = [0, 5, 10, 15, 1, 6, 11, 12, 2, 7, 8, 13, 3, 4, 9, 14];
const ROTATED_LAST_WORD: [u8; 16] = [13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12];
const ONE_WORD_UP: [u8; 16] = [16, 16, 16, 16, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
const TWO_WORDS_UP: [u8; 16] = [16, 16, 16, 16, 16, 16, 16, 16, 0, 1, 2, 3, 4, 5, 6, 7];

pub(super) struct Sliced;

impl Aes for Sliced {
    type Keys = [State; 11];

    #[inline(never)]
    fn schedule(keys: Line) -> Self::Keys {
        let mut rounds = [transposed(cast([keys; 2])); 11];
        for (round, constant) in [1u8, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36].into_iter().enumerate() {
            let word = substituted(shuffled(rounds[round], ROTATED_LAST_WORD));
            rounds[round + 1] = from_fn(|bit| {
                let sums = rounds[round][bit] ^ rounds[round][bit].shuffled(ONE_WORD_UP);
                sums ^ sums.shuffled(TWO_WORDS_UP)
                    ^ word[bit]
                    ^ Plane::splat(0xff * u32::from(constant >> bit & 1))
            });
        }
        rounds[1..10].iter_mut().for_each(|key| *key = shuffled(*key, TURNED));
        rounds
    }

    #[inline(always)]
    fn encrypt(keys: &Self::Keys, line: Line) -> Line {
        Self::encrypt_pair(keys, [line; 2])[0]
    }

    #[inline(never)]
    fn encrypt_pair(keys: &Self::Keys, lines: [Line; 2]) -> [Line; 2] {
        let mut state = shuffled(sum(transposed(cast(lines)), &keys[0]), TURNED);
        for key in &keys[1..10] {
            state = sum(mixed(shuffled(substituted(state), SHIFTED_ROWS)), key);
        }
        cast(transposed(sum(shuffled(substituted(state), SHIFTED_AND_TURNED), &keys[10])))
    }
}

#[inline(always)]
fn sum(state: State, key: &State) -> State {
    from_fn(|bit| state[bit] ^ key[bit])
}

#[inline(always)]
fn shuffled(state: State, sources: [u8; 16]) -> State {
    from_fn(|bit| state[bit].shuffled(sources))
}

/// From blocks to planes, and back: in each byte's place, an 8×8 matrix of bits.
#[inline(always)]
fn transposed(mut state: State) -> State {
    #[inline(always)]
    fn swap(state: &mut State, span: usize, mask: u32, lowers: [usize; 4]) {
        for lower in lowers {
            let moved = (state[lower].right(span as u32) ^ state[lower + span]) & Plane::splat(mask);
            (state[lower], state[lower + span]) =
                (state[lower] ^ moved.left(span as u32), state[lower + span] ^ moved);
        }
    }
    swap(&mut state, 1, 0x5555_5555, [0, 2, 4, 6]);
    swap(&mut state, 2, 0x3333_3333, [0, 1, 4, 5]);
    swap(&mut state, 4, 0x0f0f_0f0f, [0, 1, 2, 3]);
    state
}

/// Each byte becomes `2·(a ⊕ b) ⊕ b ⊕ (c ⊕ d)`, with `b`, `c` and `d` the next ones in its column.
#[inline(always)]
fn mixed(state: State) -> State {
    let next: State = from_fn(|bit| state[bit].words::<1, 2, 3, 0>());
    let pairs = sum(state, &next);
    let [p0, p1, p2, p3, p4, p5, p6, p7] = pairs;
    let doubled = [p7, p0 ^ p7, p1, p2 ^ p7, p3 ^ p7, p4, p5, p6];
    from_fn(|bit| doubled[bit] ^ next[bit] ^ pairs[bit].words::<2, 3, 0, 1>())
}

/// The S-box as the circuit of Boyar and Peralta (SEA 2010), with their names for its wires.
#[inline(always)]
fn substituted([x7, x6, x5, x4, x3, x2, x1, x0]: State) -> State {
    // Into a tower of fields.
    let (y14, y13, y9, y8, t0) = (x3 ^ x5, x0 ^ x6, x0 ^ x3, x0 ^ x5, x1 ^ x2);
    let (y1, y12) = (t0 ^ x7, y13 ^ y14);
    let (y4, y2, y5, t1) = (y1 ^ x3, y1 ^ x0, y1 ^ x6, x4 ^ y12);
    let (y3, y15, y20) = (y5 ^ y8, t1 ^ x5, t1 ^ x1);
    let (y6, y10, y11) = (y15 ^ x7, y15 ^ t0, y20 ^ y9);
    let (y7, y17, y19, y16) = (x7 ^ y11, y10 ^ y11, y10 ^ y8, t0 ^ y11);

    // The byte's norm, which has four bits, and the inverse of that.
    let (t2, t7, t12) = (y12 & y15, y13 & y16, y9 & y11);
    let (t14, t16) = ((y14 & y17) ^ t12, (y8 & y10) ^ t12);
    let (t21, t22) = ((y3 & y6) ^ t2 ^ t14 ^ y20, (y4 & x7) ^ t2 ^ t16 ^ y19);
    let (t23, t24) = ((y5 & y1) ^ t7 ^ t14 ^ y13 ^ y16, (y2 & y7) ^ t7 ^ t16 ^ x0 ^ y16);
    let (t25, t26) = (t21 ^ t22, t21 & t23);
    let t27 = t24 ^ t26;
    let (t29, t33) = ((t25 & t27) ^ t22, ((t22 ^ t26) & (t23 ^ t24)) ^ t24);
    let t36 = t24 & (t27 ^ t33);
    let (t37, t40) = (t36 ^ t23 ^ t33, t25 ^ (t29 & (t27 ^ t36)));

    // Its products with the byte's two halves.
    let (t41, t42, t43, t44) = (t40 ^ t37, t29 ^ t33, t29 ^ t40, t33 ^ t37);
    let t45 = t42 ^ t41;
    let (z0, z1, z2, z3, z4, z5) = (t44 & y15, t37 & y6, t33 & x7, t43 & y16, t40 & y1, t29 & y7);
    let (z6, z7, z8, z9, z10, z11) = (t42 & y11, t45 & y17, t41 & y10, t44 & y12, t37 & y3, t33 & y4);
    let (z12, z13, z14, z15, z16, z17) = (t43 & y13, t40 & y5, t29 & y2, t42 & y9, t45 & y14, t41 & y8);

    // Back out of the tower, together with the affine map.
    let (t46, t48, t53) = (z15 ^ z16, z5 ^ z13, z0 ^ z3);
    let (t57, t58, t59) = (z2 ^ z12 ^ t53, z4 ^ t46, z3 ^ z6 ^ z7);
    let (t62, t63, t64) = (z7 ^ z8 ^ t58, z9 ^ z10 ^ t58, z4 ^ t59);
    let (t65, t66) = (z14 ^ t57 ^ t62, z1 ^ t63);
    let (s3, one) = (t53 ^ t66, Plane::splat(u32::MAX));
    let (s7, s6, s5, s4) = (t48 ^ t46 ^ t57 ^ one, z12 ^ t48 ^ t62 ^ one, z10 ^ z11 ^ t65, z2 ^ z5 ^ t66);
    [s7, s6, s5, s4, s3, z16 ^ z17 ^ t64 ^ t65 ^ one, t64 ^ s3 ^ one, t59 ^ t63]
}
