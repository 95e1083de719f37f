//! The transposition of a square of doubles, between the halves of the NTT.

pub type Doubles = [[f64; 64]; 64];

/// In blocks of 4×4, which stay in registers. `turn` transposes one.
#[inline(always)]
pub fn transpose_by_blocks(rows: &mut Doubles, turn: impl Fn([[f64; 4]; 4]) -> [[f64; 4]; 4]) {
    #[inline(always)]
    fn block(rows: &Doubles, y: usize, x: usize) -> [[f64; 4]; 4] {
        let line = |nth: usize| rows[4 * y + nth].as_chunks().0[x];
        [line(0), line(1), line(2), line(3)]
    }
    for y in 0..rows.len() / 4 {
        for x in 0..=y {
            let (lower, upper) = (turn(block(rows, y, x)), turn(block(rows, x, y)));
            for line in 0..4 {
                rows[4 * x + line].as_chunks_mut().0[y] = lower[line];
                rows[4 * y + line].as_chunks_mut().0[x] = upper[line];
            }
        }
    }
}
