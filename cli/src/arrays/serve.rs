//! `serve`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::{Gid, Group};
use shingle_driver::export::TlsCertificates;

use super::manage::parse_rate;
use super::members::{Members, Purpose};
use super::stop::parse_wait;
use crate::drives::{Access, confirm_overwrite, refuse_repeats};
use crate::failure::{Failure, Outcome};
use crate::server::{
    Exports, Hook, OpenArray, OpenDrive, Recording, Returns, Stop, Ublk, mark_as_storage_server,
};
use crate::size::parse_size;

const NBD_PORT: u16 = 10809;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("export").required(true).multiple(true))]
#[allow(clippy::struct_excessive_bools, reason = "these are flags")]
pub struct Serve {
    /// Serve NBD on this Unix socket, which only its owner can use
    #[arg(long, value_name = "PATH", group = "export", overrides_with = "socket")]
    socket: Option<PathBuf>,
    /// Let this group's members use that socket too
    #[arg(long, value_name = "GROUP", requires = "socket")]
    socket_group: Option<String>,
    /// Let this group's members ask the server for the array's status
    #[arg(long, value_name = "GROUP")]
    status_group: Option<String>,
    /// Serve NBD over TCP, on loopback unless ADDRESS says otherwise
    #[arg(long, value_name = "[ADDRESS:]PORT", value_parser = parse_address, group = "export")]
    listen: Option<SocketAddr>,
    /// Admit only TCP clients that use TLS, with a certificate from the authority in DIR
    ///
    /// DIR holds ca-cert.pem, server-cert.pem and server-key.pem, and may hold ca-crl.pem.
    /// Without this option, anyone who reaches the port can use the volume.
    #[arg(long, value_name = "DIR", requires = "listen")]
    tls_certificates: Option<PathBuf>,
    /// Create a block device, /dev/ublkbN, print its path first, and name it /dev/shingle/UUID and
    /// /dev/shingle/NAME
    #[arg(long, group = "export")]
    ublk: bool,
    /// How long that device waits for the next server, or for drives that are away; with 0 it
    /// ends with this server
    #[arg(long, value_name = "SECONDS|forever", value_parser = parse_wait)]
    #[arg(default_value = "60", overrides_with = "ublk_wait")]
    ublk_wait: Duration,
    /// Keep no copy of unflushed writes, which is faster
    ///
    /// If the server dies, a client that reconnects has lost them and is not told. A ublk device
    /// ends with this server.
    #[arg(long)]
    no_record: bool,
    /// Write nothing to the drives, not even to recover or repair
    #[arg(long)]
    read_only: bool,
    /// Serve read-only whatever checksums vouch for, from stale drives too, however many are gone
    #[arg(long, conflicts_with = "hot_spare")]
    salvage: bool,
    /// Also serve data that may have been trimmed or overwritten since it was written
    #[arg(long, requires = "salvage")]
    keep_doubtful: bool,
    /// A drive to rebuild onto as soon as a member is lost, or to replace one that ails
    #[arg(long, value_name = "DEV", conflicts_with = "read_only")]
    hot_spare: Vec<PathBuf>,
    /// Let rebuilds and other moves of data write at most this much a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rebuild_rate: Option<u64>,
    /// Write at most this much a day to put scattered files in order; 0 for none [default: 1% of the
    /// volume]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    defrag_budget: Option<u64>,
    /// Spin the drives down once they have been idle this long
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    spin_down: Option<u32>,
    /// When the array has failed, wait this long for its drives to come back, and then exit with 1
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    failed_wait: u32,
    /// Run this program for each event, with the facts in SHINGLE_* variables
    #[arg(long, value_name = "PROGRAM")]
    #[allow(clippy::doc_markdown, reason = "this is the flag's help")]
    on_event: Option<PathBuf>,
    /// Scan for up to this long for all members, before starting without some
    #[arg(
        long,
        value_name = "SECONDS",
        requires = "uuid",
        conflicts_with = "drives"
    )]
    wait: Option<u32>,
    /// Accept hot spares that are not blank
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

impl Serve {
    pub fn run(&self, json: bool) -> Outcome {
        let stop = Stop::on_signals()?;
        mark_as_storage_server();
        let mut shortfalls = Shortfalls::default();
        let hook = self.on_event.as_deref().map(Hook::new);
        let hook = shortfalls.tolerate(hook, self.is_unattended(), "Events are only logged")?;
        let mut group = |name: &Option<String>| {
            shortfalls.tolerate(
                name.as_deref().map(find_group),
                self.is_unattended(),
                "No group was given access",
            )
        };
        let (socket_group, status_group) = (group(&self.socket_group)?, group(&self.status_group)?);
        let tls = (self.tls_certificates.as_deref())
            .map(|it| TlsCertificates::load(it).map_err(Failure::usage));
        let serves_otherwise = self.is_unattended() || self.socket.is_some() || self.ublk;
        let tls = shortfalls.tolerate(tls, serves_otherwise, "Nothing is served over TCP")?;
        let listen = self
            .listen
            .filter(|_| tls.is_some() || self.tls_certificates.is_none());
        let purpose = if self.read_only || self.salvage {
            Purpose::Read
        } else {
            Purpose::Write
        };

        // A salvage must not take over the device of a mount that waits for its server.
        let ublk_wait = if self.salvage || self.no_record {
            Duration::ZERO
        } else {
            self.ublk_wait
        };
        let ublk = (self.ublk).then(|| Ublk::prepare(ublk_wait));
        let mut exports = Exports::reserve(self.socket.clone(), listen, tls, ublk.transpose()?)?;
        exports.socket_group = socket_group;
        (self.members).await_all(Duration::from_secs(self.wait.unwrap_or(0).into()))?;
        let patience = Duration::from_secs(self.failed_wait.into());
        // A salvage serves what it has, however many drives are gone.
        let returns = (!self.salvage).then(|| Returns {
            search: self.members.search(),
            patience,
        });
        let mut drives = self.members.open(purpose)?;
        let mut options = self.members.options(purpose);
        (options.salvage, options.keep_doubtful) = (self.salvage, self.keep_doubtful);
        let spares = self.open_spares(&mut drives, &mut shortfalls)?;
        let has_nbd = self.socket.is_some() || self.listen.is_some();
        let is_recorded = !self.no_record && (has_nbd || !ublk_wait.is_zero());
        let recording = Recording::prepare(&drives, is_recorded, &mut options);
        exports.rely_on(&recording, &mut options);
        // A salvage may read for hours before it serves, and has nothing to finish if it is stopped.
        if !self.salvage {
            stop.arm();
        }
        let open_array = OpenArray::open(drives, spares, &options, stop)?;
        open_array.stop().arm();
        open_array.limit_rebuilds(self.rebuild_rate.unwrap_or(0));
        if let Some(bytes) = self.defrag_budget {
            open_array.array().limit_defragmentation(bytes);
        }
        if let Some(seconds) = self.spin_down {
            open_array.spin_down_after(Duration::from_secs(seconds.into()));
        }
        self.members.warn_of_unlisted(&open_array.array().status());
        open_array.announce_to(hook);
        shortfalls
            .0
            .into_iter()
            .for_each(|it| open_array.do_without(it));
        open_array.run(status_group, || {
            exports.serve(&open_array, &recording, returns, json)
        })
    }

    /// Only a start at boot has reason to wait for drives.
    fn is_unattended(&self) -> bool {
        self.wait.is_some()
    }

    /// Opens the hot spares. One that an earlier run made a member joins `drives` instead.
    fn open_spares(
        &self,
        drives: &mut Vec<OpenDrive>,
        shortfalls: &mut Shortfalls,
    ) -> Outcome<Vec<OpenDrive>> {
        refuse_repeats(&self.hot_spare)?;
        let mut spares = Vec::new();
        for path in &self.hot_spare {
            if self.members.includes(path) {
                return Err(Failure::Usage(format!(
                    "{} is named as a member and as a hot spare: choose one",
                    path.display()
                )));
            }
            if drives.iter().any(|member| member.is_at(path)) {
                continue;
            }
            let spare = match OpenDrive::open(path, Access::Exclusive, self.members.link) {
                Ok(spare) if self.members.is_member(drives, &spare) => {
                    drives.push(spare);
                    continue;
                }
                Ok(spare) => self.check_spare(&spare, drives).map(|()| spare),
                Err(error) => Err(error.into()),
            };
            spares.extend(shortfalls.tolerate(
                Some(spare),
                true,
                "The server runs without a hot spare",
            )?);
        }
        Ok(spares)
    }

    fn check_spare(&self, spare: &OpenDrive, members: &[OpenDrive]) -> Outcome {
        let own = spare.array().is_some() && members.iter().any(|it| it.array() == spare.array());
        if let Some(membership) = spare.device.array_membership().filter(|_| !own) {
            return Err(spare.device.failure(format_args!(
                "it is {membership}; if that array is no more, `shingle array wipe` frees the drive"
            )));
        }
        confirm_overwrite(std::slice::from_ref(&*spare.device), self.yes)
    }
}

/// What the server was given and starts without, since a sound array must not stay down for it.
#[derive(Default)]
struct Shortfalls(Vec<String>);

impl Shortfalls {
    fn tolerate<T>(
        &mut self,
        given: Option<Outcome<T>>,
        may: bool,
        effect: &str,
    ) -> Outcome<Option<T>> {
        match given.transpose() {
            Err(failure) if may => {
                log::warn!("{effect}: {failure}");
                self.0.push(format!(
                    "{effect}: {failure}. Mend that, and restart the server."
                ));
                Ok(None)
            }
            outcome => outcome,
        }
    }
}

/// By its name or number.
fn find_group(name: &str) -> Outcome<Gid> {
    let named = Group::from_name(name).ok().flatten().map(|it| it.gid);
    let found = named.or_else(|| name.parse().ok().map(Gid::from_raw));
    found.ok_or_else(|| Failure::Usage(format!("there is no group `{name}`")))
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok((address, NBD_PORT).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found
        .ok_or_else(|| format!("`{text}` is no address: write 10809, 0.0.0.0:10809 or [::1]:10809"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_never_opens_the_network() {
        for (text, address) in [
            ("7000", "127.0.0.1:7000"),
            (":7000", "127.0.0.1:7000"),
            ("::1", "[::1]:10809"),
            ("0.0.0.0:7000", "0.0.0.0:7000"),
        ] {
            assert_eq!(parse_address(text).unwrap().to_string(), address);
        }
        assert!(parse_address("70000").is_err());
    }
}
