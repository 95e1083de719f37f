//! How much of each party's online work could four threads share: `online_share PLAN.bin`.
//!
//! The parties are told that they have four threads, and cut their work accordingly. But each runs its tasks one
//! after another and times them, so two idle cores are enough. Tasks count as evenly split only as far as four
//! threads, each taking the next one, would finish together. A party's whole time includes its socket's system calls,
//! and leaves out its waiting.

use anyhow::{Context, Result};
use mio::{Events, Interest, Poll, Token};
use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::pin::pin;
use std::task;
use std::time::{Duration, Instant};
use ufo_core::endpoint::handshake::{self, Greeting, ModelTag, Request, Terms};
use ufo_core::endpoint::{ClientEnd, ServerEnd};
use ufo_core::{Channel, Model, Resources, Transport};
use ufo_ir::threads::Threads;
use ufo_ir::{Plan, Weights, clear};

/// As in `ufo-run`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const THREADS: usize = 4;
const RESOURCES: Resources = Resources { threads: Threads::new(|| THREADS, run_timed), ..Resources::MINIMAL };

thread_local! {
    /// In seconds.
    static EVEN: Cell<f64> = const { Cell::new(0.0) };
    static WAITED: Cell<f64> = const { Cell::new(0.0) };
    static SOCKET: Cell<f64> = const { Cell::new(0.0) };
}

fn main() -> Result<()> {
    let path = std::env::args_os().nth(1).context("expected a plan")?;
    let (plan, weights) = ufo_ir::files::load_pair(path.as_ref(), None)?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (near, far) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    std::thread::scope(|scope| {
        let server = scope.spawn(|| block_on(serve(far, &plan, &weights)));
        block_on(query(near, &plan)).and(server.join().ok().context("the server panicked")?)
    })
}

/// The second inference is measured, since the first also pays for fresh memory.
async fn query(socket: TcpStream, plan: &Plan) -> Result<()> {
    let channel = &mut Channel::new(Socket::new(socket)?);
    let request = Request {
        token: [0; 32],
        model: ModelTag::NONE,
        inferences: 2,
        pauses: false,
        stays: false,
        capacity: 1,
    };
    let agreement = handshake::greet(channel, plan.id(), request).await?;
    let mut end = ClientEnd::set_up(channel, plan, agreement, RESOURCES).await?;
    for name in [None, Some("client")] {
        end.prepare(channel, plan, 1, false).await?;
        let (input, _) = plan.encode(&vec![1.0; plan.input_shape().iter().product()])?;
        measured(name, end.infer(channel, plan, vec![input])).await?;
    }
    Ok(())
}

async fn serve(socket: TcpStream, plan: &Plan, weights: &Weights) -> Result<()> {
    let channel = &mut Channel::new(Socket::new(socket)?);
    let kernels = Vec::from_iter(
        plan.program.nodes.iter().map(|node| clear::kernel(&plan.program, node, weights, true)),
    );
    let terms = Terms { patience: Duration::MAX, inputs: 2, queries: u64::MAX, stays: false, capacity: 1 };
    let agreement = Greeting::receive(channel).await?.accept(channel, terms).await?;
    let model = Model { plan, weights: Some(weights), kernels: &kernels };
    let mut end = ServerEnd::set_up(channel, model, agreement, RESOURCES).await?;
    for name in [None, Some("server")] {
        end.next_command(channel).await?;
        end.prepare(channel, 1, true).await?;
        end.next_command(channel).await?;
        measured(name, end.infer(channel, 1)).await?;
    }
    channel.settle().await
}

async fn measured<R>(name: Option<&str>, phase: impl Future<Output = Result<R>>) -> Result<()> {
    [&EVEN, &WAITED, &SOCKET].into_iter().for_each(|seconds| seconds.set(0.0));
    let start = Instant::now();
    phase.await?;
    let busy = start.elapsed().as_secs_f64() - WAITED.get();
    let [even, socket] = [EVEN.get(), SOCKET.get()].map(|seconds| 100.0 * seconds / busy);
    name.inspect(|name| {
        println!("{name}: {busy:.3} s of work, {even:.1}% split evenly, {socket:.1}% in the socket")
    });
    Ok(())
}

fn run_timed(tasks: usize, task: &(dyn Fn(usize) + Sync)) {
    let (before, mut loads) = (EVEN.get(), [0f64; THREADS]);
    for index in 0..tasks {
        let start = Instant::now();
        task(index);
        loads.sort_by(f64::total_cmp);
        loads[0] += start.elapsed().as_secs_f64();
    }
    // With `even` of the sum shared perfectly and the rest not at all, they would take as long as the busiest does.
    let (sum, longest) = (loads.iter().sum::<f64>(), loads.into_iter().fold(0.0, f64::max));
    let even = (sum - longest) * THREADS as f64 / (THREADS - 1) as f64;
    // Tasks within these are part of them, and do not count again.
    EVEN.set(before + even);
}

fn block_on<R>(step: impl Future<Output = R>) -> R {
    match pin!(step).poll(&mut task::Context::from_waker(task::Waker::noop())) {
        task::Poll::Ready(result) => result,
        task::Poll::Pending => unreachable!("the socket blocks"),
    }
}

struct Socket(mio::net::TcpStream, Poll);

impl Socket {
    fn new(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true).and_then(|()| socket.set_nonblocking(true))?;
        let (mut socket, poll) = (mio::net::TcpStream::from_std(socket), Poll::new()?);
        poll.registry().register(&mut socket, Token(0), Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self(socket, poll))
    }

    fn step(&mut self, outgoing: &[u8], incoming: &mut [u8]) -> Result<(usize, usize)> {
        let moved = |result: io::Result<usize>| match result {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            other => other,
        };
        loop {
            let start = Instant::now();
            let written = if outgoing.is_empty() { 0 } else { moved(self.0.write(outgoing))? };
            let read = if incoming.is_empty() { 0 } else { moved(self.0.read(incoming))? };
            SOCKET.set(SOCKET.get() + start.elapsed().as_secs_f64());
            if written + read > 0 {
                return Ok((written, read));
            }
            let start = Instant::now();
            self.1.poll(&mut Events::with_capacity(1), None)?;
            WAITED.set(WAITED.get() + start.elapsed().as_secs_f64());
        }
    }
}

impl Transport for Socket {
    fn poll_step(
        &mut self,
        _: &mut task::Context,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> task::Poll<Result<(usize, usize)>> {
        task::Poll::Ready(self.step(outgoing, incoming))
    }
}
