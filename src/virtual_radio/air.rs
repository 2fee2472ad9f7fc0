//! The simulated air between virtual radios in different processes: a directory of Unix sockets.
//!
//! Each receiver listens on a socket `NAME.rx`, and each transmitter sends to all such sockets. An active
//! transmitter also holds `NAME.tx`, which tells a new receiver to wait for its samples.

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use num_complex::Complex32;

use super::lock;

const VERSION: u32 = 2;
/// The most samples in one message between virtual radios, and the most messages queued for a receiver.
pub const LONGEST: usize = 4096;
const BACKLOG: usize = 1024;
/// How long one virtual radio waits for the other radio's process before it carries on alone.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(10);
const SEARCH_PERIOD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct MessageHeader {
    pub rate: f64,
    pub frequency: f64,
    /// How many samples late the sender's switch moves.
    pub skew: f64,
    /// The start of the sender's clock, in Unix nanoseconds.
    pub origin: i64,
    /// The number of the first sample, on the sender's clock. The sender has been silent since its previous
    /// message.
    pub start: i64,
    pub count: u32,
    /// Two flags: whether the sender has the waveguide, and whether its burst continues after this message.
    pub wired: u16,
    pub unfinished: u16,
}

#[derive(Clone, Default)]
pub struct Message {
    pub header: MessageHeader,
    pub samples: Vec<Complex32>,
    /// The tap code at each sample.
    pub codes: Vec<u8>,
}

/// One radio's name in the shared directory.
#[derive(Clone)]
pub struct AirAddress {
    pub air: PathBuf,
    name: String,
    /// Set while this radio is writing to other radios' sockets, during which it cannot consume incoming
    /// messages.
    sending: Arc<AtomicBool>,
}

impl AirAddress {
    pub fn new(air: PathBuf) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Self { air, name, sending: Arc::default() }
    }

    pub fn socket(&self, kind: &str) -> PathBuf {
        self.air.join(format!("{}.{kind}", self.name))
    }

    /// Returns the paths of the other radios' sockets of one `kind`: `tx` or `rx`.
    fn peers(&self, kind: &str) -> Vec<PathBuf> {
        let paths = std::fs::read_dir(&self.air).into_iter().flatten().flatten().map(|entry| entry.path());
        let wanted = |path: &PathBuf| path.extension().is_some_and(|end| end == kind);
        paths.filter(wanted).filter(|path| *path != self.socket(kind)).collect()
    }
}

/// A listening socket that removes its file when dropped.
struct Socket(UnixListener, PathBuf);

impl Socket {
    fn bind(path: PathBuf) -> io::Result<Self> {
        // Remove any stale socket file left by a killed process with the same PID.
        let _ = std::fs::remove_file(&path);
        Ok(Self(UnixListener::bind(&path)?, path))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.1);
    }
}

/// Sends to every receiver. With a virtual clock it blocks for the slowest receiver. With the wall clock a thread
/// does the sending, and messages are dropped when its queue is full.
pub enum AirSender {
    Waiting(Connections),
    Queued { queue: Option<Sender<Message>>, thread: Option<JoinHandle<()>>, in_burst: bool },
}

impl AirSender {
    pub fn new(place: AirAddress, wall_clock: bool) -> Self {
        let mut connections = Connections {
            place,
            sign: None,
            listeners: Vec::new(),
            searched: Instant::now(),
            in_burst: false,
        };
        if !wall_clock {
            return Self::Waiting(connections);
        }
        let (queue, messages) = bounded(BACKLOG);
        let thread =
            std::thread::spawn(move || messages.iter().for_each(|message| connections.send(&message)));
        Self::Queued { queue: Some(queue), thread: Some(thread), in_burst: false }
    }

    pub fn send(&mut self, message: Message) {
        match self {
            Self::Waiting(connections) => connections.send(&message),
            Self::Queued { queue, in_burst, .. } => {
                // In wall-clock mode a receiver infers silence by itself, so an empty message is needed only
                // at the end of a burst.
                let was_in_burst = std::mem::replace(in_burst, message.header.unfinished != 0);
                if let Some(queue) = queue.as_ref().filter(|_| was_in_burst || !message.samples.is_empty()) {
                    let _ = queue.try_send(message);
                }
            }
        }
    }

    /// Whether a receiver is connected whose speed limits this transmitter.
    pub fn is_heard(&self) -> bool {
        matches!(self, Self::Waiting(connections) if !connections.listeners.is_empty())
    }
}

impl Drop for AirSender {
    fn drop(&mut self) {
        if let Self::Queued { queue, thread, .. } = self {
            *queue = None;
            thread.take().map(JoinHandle::join);
        }
    }
}

pub struct Connections {
    place: AirAddress,
    sign: Option<Socket>,
    listeners: Vec<(PathBuf, UnixStream)>,
    /// The time of the last search for new receivers. The search also runs at the start of each burst.
    searched: Instant,
    in_burst: bool,
}

impl Connections {
    fn send(&mut self, Message { header, samples, codes }: &Message) {
        let begins = !samples.is_empty() && !self.in_burst;
        self.in_burst = header.unfinished != 0;
        if begins && self.sign.is_none() {
            self.sign = Socket::bind(self.place.socket("tx")).ok();
        }
        if begins || self.searched.elapsed() > SEARCH_PERIOD {
            self.search();
        }
        let bytes = [bytemuck::bytes_of(header), bytemuck::cast_slice(samples), codes].concat();
        self.place.sending.store(true, Ordering::Relaxed);
        self.listeners.retain_mut(|(_, stream)| stream.write_all(&bytes).is_ok());
        self.place.sending.store(false, Ordering::Relaxed);
    }

    fn search(&mut self) {
        self.searched = Instant::now();
        for path in self.place.peers("rx") {
            if self.listeners.iter().all(|(known, _)| *known != path)
                && let Ok(mut stream) = UnixStream::connect(&path)
                && stream.set_write_timeout(Some(PEER_TIMEOUT)).is_ok()
                && stream.write_all(&VERSION.to_ne_bytes()).is_ok()
            {
                self.listeners.push((path, stream));
            }
        }
    }
}

/// Receives the messages of every virtual transmitter, with one thread per transmitter.
pub struct AirReceiver {
    /// Yields one message channel for each transmitter that connects. That channel closes when the
    /// transmitter leaves.
    pub arrivals: Receiver<Receiver<Message>>,
    path: PathBuf,
    /// The connections that are being read, or `None` once the threads are to end.
    streams: Arc<Mutex<Option<Vec<UnixStream>>>>,
    thread: Option<JoinHandle<()>>,
}

impl AirReceiver {
    pub fn open(place: &AirAddress) -> io::Result<Self> {
        let (socket, (arrive, arrivals)) = (Socket::bind(place.socket("rx"))?, unbounded());
        let (path, streams) = (socket.1.clone(), Arc::new(Mutex::new(Some(Vec::new()))));
        let (shared, sending) = (streams.clone(), place.sending.clone());
        let thread = std::thread::Builder::new().name("air".into()).spawn(move || {
            let (socket, may_hold) = (socket, || !sending.load(Ordering::Relaxed) && lock(&shared).is_some());
            std::thread::scope(|scope| {
                while let Ok((stream, _)) = socket.0.accept() {
                    match &mut *lock(&shared) {
                        Some(streams) => streams.extend(stream.try_clone()),
                        None => return,
                    }
                    // Ignore the result of `relay`: with or without an error, it means that the transmitter
                    // has disconnected.
                    scope.spawn(|| relay(stream, &arrive, may_hold));
                }
            });
        })?;
        Ok(Self { arrivals, path, streams, thread: Some(thread) })
    }

    /// Whether another radio is on the air.
    pub fn has_transmitter(place: &AirAddress) -> bool {
        place.peers("tx").iter().any(|path| UnixStream::connect(path).is_ok())
    }
}

/// Forwards one transmitter's messages to the receiver's queue. A full queue blocks that transmitter only
/// while `may_hold` returns true, because two radios that are both sending would otherwise deadlock.
fn relay(
    stream: UnixStream,
    arrive: &Sender<Receiver<Message>>,
    may_hold: impl Fn() -> bool,
) -> io::Result<()> {
    let (mut stream, mut version) = (BufReader::with_capacity(1 << 16, stream), [0; 4]);
    stream.read_exact(&mut version)?;
    let (sender, messages) = unbounded();
    let mut is_wanted = version == VERSION.to_ne_bytes() && arrive.send(messages).is_ok();
    while is_wanted {
        while sender.len() >= BACKLOG && may_hold() {
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut header = MessageHeader::default();
        stream.read_exact(bytemuck::bytes_of_mut(&mut header))?;
        let count = LONGEST.min(header.count as usize);
        let mut message = Message { header, samples: vec![Complex32::ZERO; count], codes: vec![0; count] };
        stream.read_exact(bytemuck::cast_slice_mut(&mut message.samples))?;
        stream.read_exact(&mut message.codes)?;
        is_wanted = sender.send(message).is_ok();
    }
    Ok(())
}

impl Drop for AirReceiver {
    fn drop(&mut self) {
        // A relay thread may be blocked on a full queue, in a socket read, or in `accept`. Each step below
        // wakes one of these cases.
        self.arrivals = crossbeam::channel::never();
        let streams = lock(&self.streams).take();
        for stream in streams.into_iter().flatten() {
            let _ = stream.shutdown(Shutdown::Both);
        }
        if UnixStream::connect(&self.path).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_radios_that_send_without_listening_lose_nothing() {
        const MESSAGES: usize = 16 * BACKLOG;
        let air = tempfile::tempdir().unwrap();
        let places = [(); 2].map(|()| AirAddress::new(air.path().into()));
        let listeners = places.each_ref().map(|place| AirReceiver::open(place).unwrap());
        let message = Message {
            header: MessageHeader { count: 1, ..MessageHeader::default() },
            samples: vec![Complex32::ZERO],
            codes: vec![0],
        };
        std::thread::scope(|scope| {
            for (place, listener) in places.iter().zip(&listeners) {
                let message = &message;
                scope.spawn(move || {
                    let mut speaker = AirSender::new(place.clone(), false);
                    (0..MESSAGES).for_each(|_| speaker.send(message.clone()));
                    drop(speaker);
                    assert_eq!(listener.arrivals.recv().unwrap().iter().count(), MESSAGES);
                });
            }
        });
    }
}
