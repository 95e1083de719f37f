//! Each party chooses its threads alone.

use crate::model::Model;
use crate::process::{Process, succeeds};

#[test]
fn parties_with_unlike_threads_get_the_exact_answer() {
    // Large enough for the online circuits to be cut into parts.
    let model = Model::convolutional(80, 0);
    for (server, client) in [(4, 1), (1, 3)] {
        let (_server, address) = Process::server(&model, &format!("--threads {server}"));
        succeeds(&model, &format!("--connect {address} --threads {client}"));
    }
}
