//! A link for one connection, which records what crosses it and can misbehave.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Positions count the bytes of both directions.
#[derive(Clone, Copy)]
pub enum Link {
    Sound,
    CutAt(u64),
    /// Swallows all that follows, even the end of the connection.
    FrozenAt(u64),
    /// Waits from there on while a test holds the proxy's `gate`.
    GatedAt(u64),
    FlipsBitAt(u64),
    /// This position counts only the server's bytes.
    FlipsServersBitAt(usize),
    /// Behind a buffer without limit, so that a sender never feels it.
    BytesPerSecond(u32),
}

/// What the client sent, and what the server sent.
pub type Recording = [Vec<u8>; 2];

pub struct Proxy {
    pub address: String,
    pub gate: Arc<Mutex<()>>,
    recording: Arc<Mutex<Recording>>,
    running: JoinHandle<()>,
}

impl Proxy {
    pub fn start(server: &str, link: Link) -> Self {
        let (listener, recording) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let (address, server, shared) =
            (listener.local_addr().unwrap().to_string(), server.to_owned(), Arc::clone(&recording));
        let gate = Arc::<Mutex<()>>::default();
        let barrier = Arc::clone(&gate);
        let running = thread::spawn(move || {
            let ends = [listener.accept().unwrap().0, TcpStream::connect(server).unwrap()];
            thread::scope(|scope| {
                for from in 0..2 {
                    let ((sender, chunks), ends, shared, barrier) =
                        (mpsc::channel(), &ends, &shared, &barrier);
                    scope.spawn(move || collect(&ends[from], &sender));
                    scope.spawn(move || forward(chunks, (ends, from), (link, barrier), shared));
                }
            });
        });
        Self { address, gate, recording, running }
    }

    pub fn lengths(&self) -> [usize; 2] {
        self.recording.lock().unwrap().each_ref().map(Vec::len)
    }

    /// Waits until both parties have closed.
    pub fn finish(self) -> Recording {
        self.running.join().unwrap();
        self.recording.lock().unwrap().clone()
    }
}

fn collect(mut socket: &TcpStream, chunks: &mpsc::Sender<Vec<u8>>) {
    socket.set_nodelay(true).unwrap();
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = socket.read(&mut buffer) {
        chunks.send(buffer[..count].to_vec()).ok();
    }
}

fn forward(
    chunks: mpsc::Receiver<Vec<u8>>,
    (ends, from): (&[TcpStream; 2], usize),
    (link, gate): (Link, &Mutex<()>),
    recording: &Mutex<Recording>,
) {
    let mut to = &ends[1 - from];
    for mut chunk in chunks {
        let (position, own) = {
            let mut recording = recording.lock().unwrap();
            recording[from].extend(&chunk);
            let own = recording[from].len() - chunk.len()..recording[from].len();
            ((recording[0].len() + recording[1].len() - chunk.len()) as u64, own)
        };
        let span = position..position + chunk.len() as u64;
        match link {
            Link::CutAt(at) | Link::FrozenAt(at) => chunk.truncate(at.saturating_sub(position) as usize),
            Link::GatedAt(at) if at < span.end => drop(gate.lock()),
            Link::FlipsBitAt(at) if span.contains(&at) => chunk[(at - position) as usize] ^= 1,
            Link::FlipsServersBitAt(at) if from == 1 && own.contains(&at) => chunk[at - own.start] ^= 2,
            Link::BytesPerSecond(rate) => thread::sleep(Duration::from_secs(chunk.len() as u64) / rate),
            _ => (),
        }
        to.write_all(&chunk).ok();
        if matches!(link, Link::CutAt(at) if at < span.end) {
            return ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
        }
    }
    if !matches!(link, Link::FrozenAt(_)) {
        to.shutdown(Shutdown::Write).ok();
    }
}
