//! Plans of format version 2, which release 769320b wrote.

use super::Migrate;
use super::parts::{
    Algorithm, ArrayId, Codebook, Layout, Network, OtSource, Purpose, Range, Saturation, Scale, Shape,
    Sharing, Tail, Value, Window,
};
use crate::{format, geometry, linear, plan, program, table};

frozen! {
    struct Plan {
        nodes: Vec<Node>,
        input: InputFormat,
        outputs: Vec<OutputFormat>,
        labels: Vec<String>,
        ot: [OtSource; 2],
        network: Network,
        version_1_id: Option<[u8; 32]>,
    } -> plan::Plan = plan::Plan {
        program: program::Program { nodes },
        input,
        prefix: None,
        outputs,
        has_range_flag: false,
        labels,
        ot,
        network,
        shorter: Vec::new(),
        former_ids: Vec::from_iter::<Option<_>>(version_1_id),
    };

    struct Node {
        op: Op,
        operands: Vec<Value>,
        shape: Shape,
        range: Range,
        sharing: Sharing,
        ring: u32,
        scale: Scale,
        origin: String,
        adder: Adder,
    } -> program::Node = program::Node { op, operands, shape, range, sharing, ring, scale, origin, adder };

    enum Adder -> program::Adder {
        Ripple => program::Adder::Ripple,
        Tree { digit: u8, radix: u8, direct: bool } => program::Adder::Tree { digit, radix, direct },
    }

    enum Op -> program::Op {
        Input => program::Op::Input,
        Reveal => program::Op::Reveal,
        RevealLabel { classes: usize } => program::Op::RevealLabel { classes },
        Layout { layout: Layout } => program::Op::Layout(layout),
        Concat => program::Op::Concat,
        Add => program::Op::Add,
        Offset { offset: i64 } => program::Op::Offset(offset),
        Bias { biases: ArrayId } => program::Op::Bias(biases),
        SumPool { window: Window, counted: [usize; 4] } => program::Op::SumPool { window, counted },
        WinogradIn { pads: [usize; 4] } => program::Op::WinogradIn { pads },
        WinogradOut => program::Op::WinogradOut,
        Tag => program::Op::Tag,
        Linear { algorithm: Algorithm, weights: ArrayId, codebook: Codebook, method: Method }
            => program::Op::Linear(linear::Linear { algorithm, weights, codebook, method }),
        Multiply => program::Op::Multiply,
        Lookup { entries: ArrayId } => program::Op::Lookup(entries),
        Extend { purpose: Purpose, known_msb: bool } => program::Op::Extend { purpose, known_msb },
        Truncate { shift: u32, known_msb: bool } => program::Op::Truncate { shift, known_msb },
        TruncateReduce { shift: u32 } => program::Op::TruncateReduce { shift },
        Relu => program::Op::Relu,
        Clamp { to: Saturation, known_msb: bool } => program::Op::Clamp { to, known_msb },
        Requantize { shift: u32, to: Saturation, known_msb: bool }
            => program::Op::Requantize { shift, to, known_msb },
        Cap { caps: ArrayId } => program::Op::Cap(caps),
        MaxPool { window: Window } => program::Op::MaxPool(window),
        Lift => program::Op::Lift,
        BreakTies { shift: u32, odd: bool } => program::Op::BreakTies { shift, odd },
        Mask => program::Op::Mask,
        Blend { dims: [usize; 3], taps: Vec<[(u32, i32); 2]> } => program::Op::Blend(geometry::Blend { dims, taps }),
        Interpolate { segments: Segments } => program::Op::Interpolate(segments),
        Logarithm { mantissa: u32 } => program::Op::Logarithm { mantissa },
    }

    struct Segments {
        secret: ArrayId,
        run_bits: u32,
        height_bits: u32,
        height_shift: u32,
        slope_bits: u32,
        least_slope: i32,
    } -> table::Segments = table::Segments { secret, run_bits, height_bits, height_shift, slope_bits, least_slope };

    enum Method -> linear::Method {
        Ot { digit_bits: u32 } => linear::Method::Ot { digit_bits },
        Lattice { blocks: Blocks, widths: Widths, derives: bool, defers: bool }
            => linear::Method::Lattice(linear::Lattice { blocks, widths, derives, defers }),
    }

    struct Blocks { unfolded: bool, tile: [usize; 2], planes: usize, rows: usize, sums: usize, bundle: usize }
        -> linear::Blocks = linear::Blocks { unfolded, tile, planes, rows, sums, bundle };

    struct Widths { query: u32, reply: u32, primes: u32 } -> linear::Widths = linear::Widths { query, reply, primes };

    struct InputFormat {
        dims: Vec<usize>,
        channels_last: bool,
        mean: Vec<f32>,
        std: Vec<f32>,
        pixels: Pixels,
        bgr: bool,
        resize: Option<u32>,
        units: Units,
        parts: Vec<Part>,
    } -> ufo_io::InputFormat = ufo_io::InputFormat {
        mean, std, pixels, bgr, resize, units, parts, ..ufo_io::InputFormat::plain(dims, channels_last)
    };

    struct Part { name: String, dims: Vec<usize>, channels_last: bool, pixels: Pixels }
        -> ufo_io::Part = ufo_io::Part { name, dims, channels_last, pixels, value_type: ufo_io::ValueType::Real };

    enum Pixels -> ufo_io::Pixels {
        Unit => ufo_io::Pixels::Unit,
        Raw { top: u16 } => ufo_io::Pixels::Raw { top },
    }

    struct Units { run: usize, columns: Vec<Unit> } -> ufo_io::Units = ufo_io::Units { run, columns };

    struct Unit { scale: f32, offset: f32 } -> ufo_io::Unit = ufo_io::Unit { scale, offset };

    struct OutputFormat { name: String, dims: Vec<usize>, tail: Tail, units: Units }
        -> format::OutputFormat = format::OutputFormat { units, ..format::OutputFormat::new(&name, dims, tail) };
}
