//! Small models, each in a folder of its own with its files.

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::net::TcpListener;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use tempfile::TempDir;
use ufo_io::data::npy_bytes_f32;
use ufo_ir::cost::Costs;
use ufo_ir::program::Program;
use ufo_ir::{Answer, Phases, Plan, Weights, clear};
use ufo_run::{Client, ClientOptions, Server, ServerOptions};

pub struct Model {
    pub plan: Plan,
    weights: Weights,
    folder: TempDir,
}

impl Model {
    pub fn small() -> Self {
        Self::convolutional(8, 0)
    }

    /// Every phase is long enough to need acknowledgements.
    pub fn large() -> Self {
        Self::convolutional(32, 0)
    }

    /// The plan depends on `side` alone, and the weights on `seed`.
    pub fn convolutional(side: usize, seed: u64) -> Self {
        let text = format!(
            r#"%0 = input : 3x{side}x{side} [0,15] ring=12 scale=1
            %1 = conv %0 kernel=3,3 pads=1,1,1,1 secret=0 signed=3 digit=2 : 4x{side}x{side} [-2048,2047] ring=12 scale=s0 "first"
            %2 = bias %1 secret=0 : 4x{side}x{side} [-2048,2047] ring=12 scale=s0 "first"
            %3 = requantize %2 shift=5 unsigned=4 : 4x{side}x{side} [0,15] ring=20 scale=s0 "relu"
            %4 = conv %3 kernel={side},{side} secret=1 signed=3 digit=3 : 5x1x1 [-524288,524287] ring=20 scale=s1 "last"
            %5 = reveal %4 : 5x1x1 [-524288,524287] ring=20 scale=1 "last""#
        );
        let mut rng = StdRng::seed_from_u64(seed);
        let codes =
            [4 * 27, 5 * 4 * side * side].map(|count| (0..count).map(|_| rng.random_range(0..8)).collect());
        let constants = vec![(0..4).map(|_| rng.random_range(100..300)).collect()];
        Self::new(&text, Weights { codes: codes.into(), constants, scales: Vec::new() })
    }

    /// Its online phase is half a megabyte from the client, then as much from the server.
    pub fn wide() -> Self {
        let (picks, facts) = (["0"; 512].join(","), "[-32768,32767] ring=16 scale=1");
        let text = format!(
            "%0 = input : 1x512x512 [0,15] ring=16 scale=1
            %1 = conv %0 stride=512,512 secret=0 signed=3 digit=3 : 1x1x1 {facts}
            %2 = select %1 picks={picks} : 1x1x512 {facts}
            %3 = select %2 dims=1,1,512 picks={picks} : 1x512x512 {facts}
            %4 = reveal %3 : 1x512x512 {facts}"
        );
        Self::new(&text, Weights { codes: vec![vec![7]], ..Weights::default() })
    }

    fn new(text: &str, weights: Weights) -> Self {
        let plan = text.parse::<Program>().unwrap().into();
        let model = Self { plan, weights, folder: TempDir::new().unwrap() };
        model.plan.save(&model.weights, &model.path("plan.bin")).unwrap();
        model.write_inputs("x.npy", 2);
        model
    }

    /// The same inputs and outputs under another plan, with other answers.
    pub fn upgraded(&self, seed: u64) -> Self {
        let mut next = Self::convolutional((self.plan.input.dims[0] / 3).isqrt(), seed);
        next.plan.network = ufo_ir::Network::WAN;
        next.save_as(next.path("plan.bin"));
        next
    }

    pub fn save_as(&self, path: PathBuf) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        self.plan.save(&self.weights, &path).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn inputs(&self, count: usize, seed: u64) -> Vec<Vec<f32>> {
        let mut rng = StdRng::seed_from_u64(seed);
        (0..count)
            .map(|_| (0..self.plan.input.dims[0]).map(|_| rng.random_range(0..16) as f32).collect())
            .collect()
    }

    pub fn write_inputs(&self, name: &str, count: usize) {
        self.write(name, npy_bytes_f32(&[count, self.plan.input.dims[0]], &self.inputs(count, 0).concat()));
    }

    /// In the clear.
    pub fn answer(&self, input: &[f32]) -> Answer {
        self.plan.decode(&clear::run(&self.plan.program, &self.weights, &self.plan.encode(input).unwrap().0))
    }

    /// What `--output` must hold for the first `count` inputs.
    pub fn output_file(&self, count: usize) -> Vec<u8> {
        let scores = |input: Vec<f32>| match self.answer(&input) {
            Answer::Outputs(outputs) => outputs.concat(),
            Answer::Label(_) => unreachable!("these models reveal scores"),
        };
        npy_bytes_f32(&[count, 5], &self.inputs(count, 0).into_iter().flat_map(scores).collect::<Vec<_>>())
    }

    pub fn predicted(&self, inferences: u64) -> Phases<u64> {
        Costs::of(&self.plan).bytes(inferences)
    }

    /// Serves one connection on a thread, at the address that is returned.
    pub fn serve_once(&self, options: ServerOptions) -> (String, JoinHandle<Result<u64>>) {
        let server = Server::new(self.plan.clone(), self.weights.clone(), options).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        (
            listener.local_addr().unwrap().to_string(),
            thread::spawn(move || server.serve(listener.accept()?.0)),
        )
    }

    pub fn connect(&self, address: &str, options: &ClientOptions) -> Result<Client> {
        Client::connect(address, self.plan.clone(), options)
    }

    /// Runs `count` inferences. Answers, if they come, must be exact.
    pub fn query(&self, client: &mut Client, count: usize, seed: u64) -> Result<()> {
        let inputs = self.inputs(count, seed);
        let answers = client.infer(&inputs)?;
        assert!(answers == inputs.iter().map(|input| self.answer(input)).collect::<Vec<_>>());
        Ok(())
    }

    /// A whole connection.
    pub fn visit(&self, address: &str, options: &ClientOptions) -> Result<Client> {
        let mut client = self.connect(address, options)?;
        self.query(&mut client, options.inferences as usize, 0).map(|()| client)
    }
}

/// Options for `inferences`, with a timeout that a busy machine does not reach.
pub fn client(inferences: u64) -> ClientOptions {
    let mut options = ClientOptions::default();
    (options.inferences, options.timeout) = (inferences, std::time::Duration::from_secs(60));
    options
}
