//! Datagrams as packets.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use padsm_common::error::{Error, Result, require};
use padsm_mac::Port;

/// The bytes that the system is asked to hold, for a burst that comes while the link is busy.
const RECEIVE_BUFFER: usize = 4 << 20;

struct Udp {
    listener: UdpSocket,
    sender: UdpSocket,
    forward: SocketAddr,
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
        "--udp would send what it forwards to {forward} back over the air; listen on another port"
    );
    let listener = UdpSocket::bind(listen).map_err(|error| {
        Error::Invalid(format!(
            "cannot listen on {listen}: {error}; give --udp a free port on an address of this host"
        ))
    })?;
    // A smaller buffer only makes it easier for a burst to overflow.
    let _ = socket2::SockRef::from(&listener).set_recv_buffer_size(RECEIVE_BUFFER);
    let open = || -> io::Result<Udp> {
        // Replies to what the listening socket sent come back to it, and so cross the air.
        let reaches = listen.is_ipv4() == forward.is_ipv4()
            && (forward.ip().is_loopback() || !listen.ip().is_loopback());
        let any: IpAddr =
            if forward.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let sender = if reaches { listener.try_clone() } else { UdpSocket::bind((any, 0)) }?;
        listener.set_nonblocking(true).and(sender.set_nonblocking(true))?;
        Ok(Udp { listener, sender, forward })
    };
    Ok(Box::new(open().map_err(Error::io(format!("cannot open a socket to {forward}")))?))
}

impl Port for Udp {
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<usize>> {
        match self.listener.recv_from(buffer) {
            Ok((size, _)) => Ok(Some(size)),
            // Windows reports here that nothing listened to an earlier datagram.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {
                Ok(None)
            }
            Err(error) => Err(Error::io("cannot receive a datagram")(error)),
        }
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.sender.send_to(packet, self.forward).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
