//! Reads a blocking input, such as a pipe, on its own thread, so that reads can time out.

use std::io::{self, Read};
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};

use crate::error::{Error, Result};

/// The most bytes in one read, and the most reads in the queue.
const CHUNK: usize = 1 << 16;
const CHUNKS: usize = 16;
/// How long [`Read::read`] waits, and so how soon its caller can notice Ctrl-C.
const POLL: Duration = Duration::from_millis(100);

/// A reader with timeouts. Its background thread is never joined, because a read from an idle pipe cannot be
/// interrupted.
pub struct Pipe {
    chunks: Receiver<io::Result<Vec<u8>>>,
    /// The unread part of the latest chunk.
    rest: io::Cursor<Vec<u8>>,
}

impl Pipe {
    pub fn new(mut input: impl Read + Send + 'static) -> Result<Self> {
        let (sender, chunks) = bounded(CHUNKS);
        let mut buffer = vec![0; CHUNK];
        let read_all = move || loop {
            match input.read(&mut buffer) {
                Ok(0) => return,
                Ok(count) if sender.send(Ok(buffer[..count].to_vec())).is_err() => return,
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return drop(sender.send(Err(error))),
            }
        };
        let thread = std::thread::Builder::new().name("input".into()).spawn(read_all);
        thread.map_err(Error::io("cannot start a thread"))?;
        Ok(Self { chunks, rest: io::Cursor::default() })
    }

    /// Reads whatever has arrived, as soon as there is any. `Some(0)` is the end of the input, and
    /// `None` says that nothing came within `wait`.
    pub fn read_within(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
        if self.rest.position() == self.rest.get_ref().len() as u64 {
            self.rest = match self.chunks.recv_timeout(wait) {
                Ok(chunk) => io::Cursor::new(chunk?),
                Err(RecvTimeoutError::Timeout) => return Ok(None),
                Err(RecvTimeoutError::Disconnected) => return Ok(Some(0)),
            };
        }
        self.rest.read(buffer).map(Some)
    }
}

/// An idle input gives [`io::ErrorKind::TimedOut`], after which the read may be tried again.
impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_within(buffer, POLL)?.ok_or(io::ErrorKind::TimedOut.into())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_read_gives_what_has_arrived_then_nothing_then_the_end() {
        let (reader, mut writer) = io::pipe().unwrap();
        let (mut pipe, mut buffer, long) = (Pipe::new(reader).unwrap(), [0; 4], Duration::from_secs(60));
        writer.write_all(b"hello").unwrap();
        assert_eq!((pipe.read_within(&mut buffer, long).unwrap(), &buffer), (Some(4), b"hell"));
        assert_eq!((pipe.read_within(&mut buffer, long).unwrap(), buffer[0]), (Some(1), b'o'));
        assert_eq!(pipe.read_within(&mut buffer, Duration::ZERO).unwrap(), None);
        drop(writer);
        assert_eq!(pipe.read_within(&mut buffer, long).unwrap(), Some(0));
    }
}
