//! What the user says about how to read a model.

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// With its batch axis, for each input that has no whole shape and none in `named_shapes`.
    pub input_shape: Option<Vec<usize>>,
    pub named_shapes: Vec<(String, Vec<usize>)>,
    /// Whether the client computes nothing of the model.
    pub without_client: bool,
    /// These nodes, and all that they depend on, are public.
    pub public_until: Vec<String>,
}

impl From<Option<&[usize]>> for Settings {
    fn from(input_shape: Option<&[usize]>) -> Self {
        Self { input_shape: input_shape.map(<[usize]>::to_vec), ..Self::default() }
    }
}
