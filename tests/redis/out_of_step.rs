//! A connection on which a reply comes that nobody asked for.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use ringbin::redis::NearCache;

use crate::redis_server::{Server, wait_until};
use crate::support::*;

/// Passes so many connections on to `server`. Gives its URL, and bytes to put before the next reply.
fn proxy(server: &Server, connections: usize) -> (String, Arc<Mutex<&'static str>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, port) = (
        format!("redis://{}", listener.local_addr().unwrap()),
        server.port,
    );
    let stray = Arc::new(Mutex::new(""));
    let shared = Arc::clone(&stray);
    thread::spawn(move || -> io::Result<()> {
        for near in listener.incoming().take(connections) {
            let (mut near, mut far) = (near?, TcpStream::connect(("127.0.0.1", port))?);
            let (mut from, mut to, stray) = (near.try_clone()?, far.try_clone()?, shared.clone());
            thread::spawn(move || io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Both)));
            thread::spawn(move || -> io::Result<()> {
                let mut buffer = vec![0; 1 << 16];
                while let len @ 1.. = far.read(&mut buffer)? {
                    let stray = std::mem::take(&mut *stray.lock().unwrap());
                    near.write_all(&[stray.as_bytes(), &buffer[..len]].concat())?;
                }
                Ok(())
            });
        }
        Ok(())
    });
    (url, stray)
}

#[test]
#[ignore = "needs redis-server"]
fn it_is_closed_with_its_copies_and_no_caller_gets_anothers_value() {
    const STRAYS: [&str; 6] = [
        "$5\r\nwrong\r\n",
        ":-1\r\n",
        "_\r\n",
        "+OK\r\n",
        "-ERR stray\r\n",
        "?\r\n",
    ];
    let server = Server::start("");
    let (url, next_stray) = proxy(&server, STRAYS.len() + 1);
    let near = block(patient(local()).connect(&url)).unwrap();
    let keys: Vec<_> = (0..32).map(|n| format!("key{n}")).collect();
    keys.iter()
        .for_each(|key| server.run(&format!("SET {key} {key}")));
    server.run("SET kept value");
    for (stray, closed) in STRAYS.into_iter().zip(1..) {
        near.local().clear();
        warm(&near, "kept", "value");
        *next_stray.lock().unwrap() = stray;
        let read = |near: NearCache, key: String| RUNTIME.spawn(async move { near.get(key).await });
        let reads: Vec<_> = keys
            .iter()
            .map(|key| read(near.clone(), key.clone()))
            .collect();
        for (key, read) in keys.iter().zip(reads) {
            assert_eq!(
                block(read).unwrap().unwrap().unwrap(),
                key,
                "after {stray:?}"
            );
        }
        assert!(!near.local().contains_key("kept"));
        assert_eq!(near.stats().reconnections, closed);
        // Ours, and the one that asks.
        wait_until(|| server.info("connected_clients:").unwrap() == "2");
    }
}
