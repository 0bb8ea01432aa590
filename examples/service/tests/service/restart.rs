//! What one run leaves to the next.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::client::{ok, send};
use crate::rig::{KETTLE, QUERIES, Rig};

const SNAPSHOT: &str = "cache.snapshot";

/// The folder of a run that has cached a product and two prices.
async fn after_a_run() -> TempDir {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    assert_eq!(rig.get("/prices/1,2").await, ok("[2500,1800]"));
    rig.stop().await
}

#[tokio::test]
async fn a_restart_is_warm() {
    let rig = Rig::start_in(after_a_run().await).await;
    assert_eq!(rig.metric("ringbin_entries").await, 3);
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    assert_eq!(rig.get("/prices/1,2").await, ok("[2500,1800]"));
    assert_eq!(rig.metric(QUERIES).await, 0);
}

#[tokio::test]
async fn a_snapshot_is_not_left_for_a_start_after_a_crash() {
    let rig = Rig::start_in(after_a_run().await).await;
    assert!(!rig.folder().join(SNAPSHOT).exists());
}

#[tokio::test]
async fn a_damaged_snapshot_gives_a_cold_start() {
    let folder = after_a_run().await;
    let path = folder.path().join(SNAPSHOT);
    let mut bytes = fs::read(&path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(path, bytes).unwrap();

    let rig = Rig::start_in(folder).await;
    assert_eq!(rig.metric("ringbin_entries").await, 0);
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
}

#[tokio::test]
async fn the_program_saves_on_either_signal() {
    for signal in ["INT", "TERM"] {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_ringbin-service"));
        command.arg("127.0.0.1:0").arg(folder.path());
        command.stdout(Stdio::piped()).stderr(Stdio::null());
        let Program(child) = &mut Program(command.spawn().unwrap());

        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let line = lines.next().unwrap().unwrap();
        let address = line.split_once("http://").unwrap().1.parse().unwrap();
        // The program's time limit is real, and a busy machine may miss it.
        let mut answer = send(address, "GET", "/products/1", "").await;
        while answer.status == 504 {
            answer = send(address, "GET", "/products/1", "").await;
        }
        assert_eq!(answer, ok(KETTLE));

        let kill = format!("kill -{signal} {}", child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
        assert!(child.wait().unwrap().success());

        let rig = Rig::start_in(folder).await;
        assert_eq!(rig.metric("ringbin_entries").await, 1);
    }
}

/// Does not outlive a failed test.
struct Program(Child);

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.0.kill();
    }
}
