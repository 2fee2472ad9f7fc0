//! Carries UDP datagrams as a link's packets, through a listening and a forwarding socket.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use padsm_common::error::{Error, Result, require};
use padsm_mac::application::{Arrival, Port};

/// The socket receive buffer size to request, to absorb a burst that arrives while the link is busy.
const RECEIVE_BUFFER: usize = 4 << 20;

struct Udp {
    listener: UdpSocket,
    sender: UdpSocket,
    forward: SocketAddr,
    /// The kernel's count of datagrams dropped by the listening socket, as last read. It wraps.
    #[cfg(target_os = "linux")]
    drops: u32,
}

pub fn parse(addresses: &str) -> Result<[SocketAddr; 2]> {
    let address = |text: &str| {
        let text = text.trim();
        let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
        port.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse()).ok()
    };
    let read =
        addresses.split_once(',').and_then(|(listen, forward)| Some([address(listen)?, address(forward)?]));
    read.ok_or_else(|| {
        let examples = "such as 5000,5001 on loopback, or 0.0.0.0:5000,192.168.1.7:5001";
        Error::Invalid(format!(
            "{addresses:?} is not LISTEN,FORWARD; give two ports or IP addresses with ports, {examples}"
        ))
    })
}

pub fn open(listen: SocketAddr, forward: SocketAddr) -> Result<Box<dyn Port>> {
    require!(
        listen.port() != 0 && forward.port() != 0,
        "--udp cannot use port 0; give ports from 1 to 65535"
    );
    let is_own = forward.ip() == listen.ip() || listen.ip().is_unspecified() && forward.ip().is_loopback();
    require!(
        !is_own || forward.port() != listen.port(),
        "--udp both listens on and forwards to {forward}, so each received datagram would go back over the air; \
         listen on another port"
    );
    let listener = UdpSocket::bind(listen).map_err(|error| {
        Error::Invalid(format!(
            "cannot listen on {listen}: {error}; give --udp a free port on an address of this host"
        ))
    })?;
    // Ignore a failure to enlarge the buffer: a smaller one only overflows sooner.
    let _ = socket2::SockRef::from(&listener).set_recv_buffer_size(RECEIVE_BUFFER);
    let open = || -> io::Result<Udp> {
        // Send from the listening socket if it can reach `forward`, so that replies come back to it and cross
        // the air.
        let reaches = listen.is_ipv4() == forward.is_ipv4()
            && (forward.ip().is_loopback() || !listen.ip().is_loopback());
        let any: IpAddr =
            if forward.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let sender = if reaches { listener.try_clone() } else { UdpSocket::bind((any, 0)) }?;
        listener.set_nonblocking(true).and(sender.set_nonblocking(true))?;
        Ok(Udp {
            listener,
            sender,
            forward,
            #[cfg(target_os = "linux")]
            drops: 0,
        })
    };
    Ok(Box::new(open().map_err(Error::io(format!("cannot open a socket to {forward}")))?))
}

impl Port for Udp {
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Arrival>> {
        match self.listener.recv_from(buffer) {
            // Treat each source address and port as one flow, for fair queueing.
            Ok((size, source)) => Ok(Some(Arrival {
                size,
                flow: BuildHasherDefault::<DefaultHasher>::default().hash_one(source) as u32,
            })),
            // On Windows, `ConnectionReset` only means that an earlier datagram found no listener, so ignore
            // it.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {
                Ok(None)
            }
            Err(error) => Err(Error::io("cannot receive a datagram")(error)),
        }
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.sender.send_to(packet, self.forward).is_ok()
    }

    #[cfg(target_os = "linux")]
    fn take_drops(&mut self) -> u64 {
        let drops = super::drops::of_socket(&self.listener).unwrap_or(self.drops);
        drops.wrapping_sub(std::mem::replace(&mut self.drops, drops)).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(target_os = "linux")]
    #[test]
    fn every_datagram_of_a_flood_is_received_or_counted_as_dropped() {
        const SENT: u64 = 20_000;
        let (flood, free) =
            (UdpSocket::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let listen = std::convert::identity(free).local_addr().unwrap();
        let (mut port, mut buffer) = (open(listen, flood.local_addr().unwrap()).unwrap(), [0; 1400]);
        (0..SENT).for_each(|_| assert_eq!(flood.send_to(&buffer, listen).unwrap(), 1400));
        let received = std::iter::from_fn(|| port.receive(&mut buffer).unwrap()).count() as u64;
        assert!(received < SENT);
        assert_eq!([port.take_drops(), port.take_drops()], [SENT - received, 0]);
    }

    #[test]
    fn an_address_is_on_loopback_unless_it_says_otherwise() {
        let read = |text| parse(text).map(|addresses| addresses.map(|address| address.to_string()).join(" "));
        assert_eq!(read("5000, :5001").unwrap(), "127.0.0.1:5000 127.0.0.1:5001");
        assert_eq!(read("0.0.0.0:1,localhost:2").unwrap(), "0.0.0.0:1 127.0.0.1:2");
        for bad in ["", "5000", "5000,", "1,2,3", "70000,1", "127.0.0.1,1", "::1:5,1", "host:1,2"] {
            assert!(read(bad).is_err(), "{bad}");
        }
    }
}
