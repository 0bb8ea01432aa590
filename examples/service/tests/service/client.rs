//! Just enough HTTP.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub status: u16,
    pub body: String,
}

pub fn ok(body: &str) -> Answer {
    Answer {
        status: 200,
        body: body.into(),
    }
}

/// The request goes out whether or not its answer is awaited yet.
pub fn send(
    address: SocketAddr,
    method: &str,
    path: &str,
    body: &str,
) -> impl Future<Output = Answer> + use<> {
    let request = format!(
        "{method} {path} HTTP/1.0\r\n\
         content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let task = tokio::spawn(async move {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Answer {
            status,
            body: body.into(),
        }
    });
    async { task.await.unwrap() }
}
