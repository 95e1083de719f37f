//! The dot products on AVX2 and on both encodings of VNNI.
//!
//! Safety: a function is handed out only if its instructions were detected.

use super::block::{Block, Cells, PIXELS, Sum, Sums};
use bytemuck::cast;
use std::arch::x86_64::*;

macro_rules! implement {
    ($name:ident, $features:literal, $add_dots:expr) => {
        #[target_feature(enable = $features)]
        fn $name(Block { lines, image, starts, runs, length }: Block) -> Sums {
            let mut sums = [[_mm256_setzero_si256(); 2]; PIXELS];
            for (run, &offset) in runs.iter().enumerate() {
                let lines = &lines[run * length..][..length];
                let mut pixels = [&image[..length]; PIXELS];
                for pixel in 0..PIXELS {
                    pixels[pixel] = &image[starts[pixel] + offset..][..length];
                }
                for at in 0..length {
                    let levels: [__m256i; 2] = cast(lines[at]);
                    for pixel in 0..PIXELS {
                        let cell = _mm256_set1_epi32(cast(pixels[pixel][at]));
                        sums[pixel] = [
                            $add_dots(sums[pixel][0], levels[0], cell),
                            $add_dots(sums[pixel][1], levels[1], cell),
                        ];
                    }
                }
            }
            cast(sums)
        }
    };
}

implement!(avx2_halves, "avx2", |sum, levels, cell| _mm256_add_epi32(sum, _mm256_madd_epi16(cell, levels)));
implement!(avx2_bytes, "avx2", |sum, levels, cell| {
    _mm256_add_epi32(sum, _mm256_madd_epi16(_mm256_maddubs_epi16(cell, levels), _mm256_set1_epi16(1)))
});
implement!(vnni_halves, "avx2,avxvnni", |sum, levels, cell| _mm256_dpwssd_avx_epi32(sum, cell, levels));
implement!(vnni_bytes, "avx2,avxvnni", |sum, levels, cell| _mm256_dpbusd_avx_epi32(sum, cell, levels));
implement!(evex_halves, "avx2,avx512vnni,avx512vl", |sum, levels, cell| _mm256_dpwssd_epi32(
    sum, cell, levels
));
implement!(evex_bytes, "avx2,avx512vnni,avx512vl", |sum, levels, cell| _mm256_dpbusd_epi32(
    sum, cell, levels
));

pub fn detected(cells: Cells) -> impl Iterator<Item = Sum> {
    let has_avx2 = is_x86_feature_detected!("avx2");
    let usable = [
        is_x86_feature_detected!("avx512vnni") && is_x86_feature_detected!("avx512vl"),
        is_x86_feature_detected!("avxvnni"),
        true,
    ];
    let all: [Sum; 3] = match cells {
        Cells::Halves => [
            |block| unsafe { evex_halves(block) },
            |block| unsafe { vnni_halves(block) },
            |block| unsafe { avx2_halves(block) },
        ],
        Cells::Bytes => [
            |block| unsafe { evex_bytes(block) },
            |block| unsafe { vnni_bytes(block) },
            |block| unsafe { avx2_bytes(block) },
        ],
    };
    all.into_iter().zip(usable).filter(move |entry| has_avx2 && entry.1).map(|entry| entry.0)
}
