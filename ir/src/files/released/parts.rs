//! The types that format versions 1 and 2 have in common.

use super::Migrate;
use crate::{format, geometry, linear, network, ot, program, range, weights};

frozen! {
    struct Shape { channels: usize, height: usize, width: usize }
        -> geometry::Shape = geometry::Shape { channels, height, width };

    struct Window { kernel: [usize; 2], stride: [usize; 2], dilation: [usize; 2], pads: [usize; 4] }
        -> geometry::Window = geometry::Window { kernel, stride, dilation, pads };

    enum Layout -> geometry::Layout {
        Reshape => geometry::Layout::Reshape,
        Transpose { dims: Vec<usize>, perm: Vec<usize> } => geometry::Layout::Transpose { dims, perm },
        Select { dims: [usize; 3], picks: Vec<Option<u32>> } => geometry::Layout::Select { dims, picks },
    }

    struct Range { low: i64, high: i64 } -> range::Range = range::Range { low, high };

    struct Value { index: u32 } -> program::Value = program::Value(index);

    enum Sharing -> program::Sharing {
        Additive => program::Sharing::Additive,
        Xor => program::Sharing::Xor,
    }

    enum Scale -> program::Scale {
        Public { scale: f32 } => program::Scale::Public(scale),
        Secret { table: u32, shift: u32 } => program::Scale::Secret { table, shift },
    }

    enum Purpose -> program::Purpose {
        Accumulate => program::Purpose::Accumulate,
        Align => program::Purpose::Align,
    }

    struct Saturation { bits: u32, signed: bool } -> program::Saturation = program::Saturation { bits, signed };

    enum Algorithm -> linear::Algorithm {
        Direct { window: Window, groups: usize } => linear::Algorithm::Direct { window, groups },
        Winograd { pads: [usize; 4] } => linear::Algorithm::Winograd { pads },
    }

    struct Codebook { importances: Vec<i32>, offset: i32 }
        -> linear::Codebook = linear::Codebook { importances, offset };

    enum Tail -> format::Tail {
        None => format::Tail::None,
        Sigmoid => format::Tail::Sigmoid,
        Softmax { size: usize, inner: usize } => format::Tail::Softmax { size, inner },
        LogSoftmax { size: usize, inner: usize } => format::Tail::LogSoftmax { size, inner },
        // From version 2 on.
        ArgMax { size: usize, reversed: bool } => format::Tail::ArgMax { size, reversed },
    }

    enum OtSource -> ot::OtSource {
        SoftSpoken => ot::OtSource::SoftSpoken,
        Ferret { set: FerretSet } => ot::OtSource::Ferret(set),
        // From version 2 on.
        Ferret4 { set: FerretSet } => ot::OtSource::Ferret4(set),
    }

    enum FerretSet -> ot::FerretSet {
        K16 => ot::FerretSet::K16,
        K17 => ot::FerretSet::K17,
        K18 => ot::FerretSet::K18,
        K19 => ot::FerretSet::K19,
    }

    struct Network { megabits: f64, round_trip_ms: f64 }
        -> network::Network = network::Network { megabits, round_trip_ms };

    struct ArrayId { index: u32 } -> weights::ArrayId = weights::ArrayId(index);

    struct Weights { codes: Vec<Vec<u16>>, constants: Vec<Vec<i64>>, scales: Vec<ChannelScales> }
        -> weights::Weights = weights::Weights { codes, constants, scales };

    struct ChannelScales { float_node: Option<u32>, scales: Vec<f32> }
        -> weights::ChannelScales = weights::ChannelScales { float_node, scales };
}
