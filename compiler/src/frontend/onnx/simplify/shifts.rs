//! Merges constants that are added element by element into one another, or into a dense layer's bias.

use crate::frontend::float::{Conv, Graph, Op};
use ufo_ir::geometry::{Layout, Window};

pub fn fold(graph: &mut Graph) {
    let (consumers, uses) = (graph.consumers(), graph.uses());
    let only_reader = |node: usize| consumers[node].first().copied().filter(|_| uses[node] == 1);
    for index in 1..graph.nodes.len() {
        let Op::Shift(constants) = &graph.nodes[index].op else { continue };
        let (mut constants, mut next) = (constants.clone(), only_reader(index));
        while let Some(reader) = next {
            let node = &mut graph.nodes[reader];
            match &mut node.op {
                Op::Layout(layout) => {
                    (constants, next) = (layout.apply(&constants), only_reader(reader));
                    continue;
                }
                Op::Shift(later) => later.iter_mut().zip(&constants).for_each(|(sum, term)| *sum += term),
                Op::Conv(conv @ Conv { window: Window::POINT, groups: 1, .. }) if node.shape.area() == 1 => {
                    for (filter, bias) in conv.weights.chunks(constants.len()).zip(&mut conv.bias) {
                        let terms = filter.iter().zip(&constants).map(|(&a, &b)| f64::from(a) * f64::from(b));
                        *bias += terms.sum::<f64>() as f32;
                    }
                }
                _ => break,
            }
            graph.nodes[index].op = Op::Layout(Layout::Reshape);
            break;
        }
    }
}
