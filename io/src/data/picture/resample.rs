//! Antialiased bilinear resizing in Pillow's fixed-point arithmetic, so that 8-bit pictures come out as
//! a model saw them in training. Only the part that is kept is computed: a thin picture does not grow.

/// One axis of a resize that is followed by a crop.
#[derive(Clone, Copy)]
pub struct Axis {
    pub source: usize,
    pub resized: u64,
    /// The first resized pixel that is kept, and how many are.
    pub offset: u64,
    pub kept: usize,
}

/// The source pixels that one resized pixel is the weighted mean of.
struct Filter {
    first: usize,
    weights: Vec<i64>,
}

impl Filter {
    fn end(&self) -> usize {
        self.first + self.weights.len()
    }
}

impl Axis {
    /// A triangle for each kept pixel, with weights of `precision` bits after the point.
    fn filters(self, precision: u32) -> Vec<Filter> {
        let scale = self.source as f64 / self.resized as f64;
        let support = scale.max(1.0);
        let filter = |position: u64| {
            let centre = (position as f64 + 0.5) * scale;
            let end = ((centre + support + 0.5) as usize).min(self.source);
            let first = ((centre - support + 0.5) as usize).min(end - 1);
            let height = |at: usize| (1.0 - ((at as f64 - centre + 0.5) * support.recip()).abs()).max(0.0);
            let total: f64 = (first..end).map(height).sum();
            let weight = |at: usize| (0.5 + height(at) / total * (1u64 << precision) as f64) as i64;
            Filter { first, weights: (first..end).map(weight).collect() }
        };
        (self.offset..).take(self.kept).map(filter).collect()
    }
}

/// The kept pixels, row by row. `pixel(x, y)` reads the source, whose samples go up to `white`.
pub fn resample<const CHANNELS: usize>(
    [across, down]: [Axis; 2],
    white: u16,
    pixel: impl Fn(usize, usize) -> [u16; CHANNELS],
) -> Vec<[u16; CHANNELS]> {
    let precision = if white > 255 { 38 } else { 22 };
    let (columns, rows) = (across.filters(precision), down.filters(precision));
    let add = |sums: &mut [i64; CHANNELS], pixel: &[u16; CHANNELS], weight: i64| {
        sums.iter_mut().zip(pixel).for_each(|(sum, &sample)| *sum += weight * i64::from(sample));
    };
    let round = |sums: [i64; CHANNELS]| {
        sums.map(|sum| ((sum + (1 << (precision - 1))) >> precision).min(white.into()) as u16)
    };
    let (left, right) = (columns[0].first, columns[across.kept - 1].end());
    let mut sums = vec![[0; CHANNELS]; across.kept * down.kept];
    let (mut source_row, mut resized_row) = (Vec::new(), Vec::new());
    // Each source row is resized along its width and rounded, then added to the rows that it is part of.
    for y in rows[0].first..rows[down.kept - 1].end() {
        source_row.clear();
        source_row.extend((left..right).map(|x| pixel(x, y)));
        resized_row.clear();
        resized_row.extend(columns.iter().map(|column| {
            let mut sum = [0; CHANNELS];
            for (pixel, &weight) in source_row[column.first - left..].iter().zip(&column.weights) {
                add(&mut sum, pixel, weight);
            }
            round(sum)
        }));
        for row in rows.partition_point(|row| row.end() <= y)..rows.partition_point(|row| row.first <= y) {
            let weight = rows[row].weights[y - rows[row].first];
            for (sum, pixel) in sums[row * across.kept..].iter_mut().zip(&resized_row) {
                add(sum, pixel, weight);
            }
        }
    }
    sums.into_iter().map(round).collect()
}
