//! `serve --tls-certificates`, on loopback, with certificates that `openssl` makes here.

use std::fs;

use serde_json::Value;

use crate::rig::{ALL, Process, Rig, eventually};

const NEW_KEY: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";

fn make_authority(rig: &Rig, name: &str) {
    rig.ok(&format!(
        "{NEW_KEY} -subj /CN={name} -addext keyUsage=keyCertSign,cRLSign \
         -keyout {name}.key -out {name}.pem"
    ));
}

/// Makes the directory of a "server" or "client" that trusts the authority `ours`.
fn issue(rig: &Rig, directory: &str, role: &str, authority: &str, purpose: &str) {
    fs::create_dir(rig.path(directory)).unwrap();
    fs::copy(
        rig.path("ours.pem"),
        rig.path(directory).join("ca-cert.pem"),
    )
    .unwrap();
    rig.ok(&format!(
        "{NEW_KEY} -subj /CN={directory} -CA {authority}.pem -CAkey {authority}.key \
         -addext basicConstraints=CA:false -addext extendedKeyUsage={purpose}Auth \
         -addext subjectAltName=IP:127.0.0.1 \
         -keyout {directory}/{role}-key.pem -out {directory}/{role}-cert.pem"
    ));
}

/// An array, and the directories `server` and `client`.
fn certified() -> Rig {
    let rig = Rig::new("log");
    make_authority(&rig, "ours");
    issue(&rig, "server", "server", "ours", "server");
    issue(&rig, "client", "client", "ours", "client");
    rig
}

/// The server, and its port.
fn serve(rig: &Rig) -> (Process, String) {
    let server = rig.serve(&format!(
        "--json --listen 0 --tls-certificates server {ALL}"
    ));
    let places = || (rig.log().lines()).find_map(|line| serde_json::from_str::<Value>(line).ok());
    eventually("the port", || places().is_some());
    let address = places().unwrap()["listen"].as_str().unwrap().to_owned();
    (server, address.replace("127.0.0.1:", ""))
}

fn uri(port: &str, directory: &str) -> String {
    format!("nbds://127.0.0.1:{port}?tls-certificates={directory}")
}

/// The arguments that make QEMU's tools open the volume.
fn qemu(port: &str, directory: &str, more: &str) -> String {
    format!(
        "--object tls-creds-x509,id=tls,endpoint=client,dir={directory}{more} \
         --image-opts driver=nbd,host=127.0.0.1,port={port},tls-creds=tls"
    )
}

#[test]
fn libnbd_and_qemu_move_data_through_tls_in_both_directions_at_once() {
    let rig = certified();
    let (server, port) = serve(&rig);
    assert!(!rig.log().contains("no authentication"));
    rig.write_random("data", 24 << 20, 1);
    let uri = uri(&port, "client");
    rig.ok(&format!("nbdcopy --flush data {uri}"));
    // The Unix socket needs no certificate.
    rig.compare();
    rig.ok(&format!("nbdcopy {uri} copy"));
    assert!(rig.read("copy").starts_with(&rig.read("data")));

    // The protocol demands that TLS 1.2 works.
    for versions in ["", ",priority=NORMAL:-VERS-TLS1.3"] {
        let target = qemu(&port, "client", versions);
        rig.ok(&format!("qemu-img convert -O raw {target} copy"));
        assert!(rig.read("copy").starts_with(&rig.read("data")));
    }
    let mut both = rig.command(&format!("qemu-io {}", qemu(&port, "client", "")));
    for command in [
        "aio_read 0 24M",
        "aio_write -P 5 30M 24M",
        "aio_flush",
        "read -P 5 30M 24M",
    ] {
        both.args(["-c", command]);
    }
    let output = both.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    server.stop();
}

#[test]
fn only_a_client_with_a_good_certificate_of_our_authority_gets_in() {
    let rig = certified();
    make_authority(&rig, "theirs");
    issue(&rig, "stranger", "client", "theirs", "client");
    issue(&rig, "misused", "client", "ours", "server");
    issue(&rig, "revoked", "client", "ours", "client");
    fs::create_dir(rig.path("anonymous")).unwrap();
    fs::copy(rig.path("ours.pem"), rig.path("anonymous/ca-cert.pem")).unwrap();
    // An authority of the same name, so that the client offers its certificate.
    fs::rename(rig.path("theirs.key"), rig.path("twin.key")).unwrap();
    rig.ok("openssl req -x509 -key twin.key -subj /CN=ours -out twin.pem");
    issue(&rig, "forged", "client", "twin", "client");
    let settings =
        "[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n";
    for (name, text) in [("ca.conf", settings), ("index", ""), ("number", "01")] {
        fs::write(rig.path(name), text).unwrap();
    }
    let authority = "openssl ca -config ca.conf -cert ours.pem -keyfile ours.key";
    let list = || {
        rig.ok(&format!("{authority} -gencrl -crldays 1 -out list"));
        rig.read("list")
    };
    let old = list();
    rig.ok(&format!("{authority} -revoke revoked/client-cert.pem"));
    let new = list();
    // Without a number, and with no reasons, OpenSSL writes version 1.
    issue(&rig, "early", "client", "ours", "client");
    fs::write(
        rig.path("ca.conf"),
        settings.replace("crlnumber=number\n", ""),
    )
    .unwrap();
    fs::write(rig.path("index"), "").unwrap();
    rig.ok(&format!("{authority} -revoke early/client-cert.pem"));
    let first_version = list();
    assert!(rig.ok("openssl crl -in list -text").contains("Version 1"));
    // A list counts wherever it stands in the file.
    let lists = [old.clone(), new, first_version, old].concat();
    fs::write(rig.path("server/ca-crl.pem"), lists).unwrap();

    let (server, port) = serve(&rig);
    let gets_in = |line: String| rig.command(&line).output().unwrap().status.success();
    for client in [
        "anonymous",
        "stranger",
        "forged",
        "misused",
        "revoked",
        "early",
        "client",
    ] {
        let libnbd = gets_in(format!("nbdinfo --size {}", uri(&port, client)));
        let qemu = gets_in(format!("qemu-img info {}", qemu(&port, client, "")));
        assert_eq!(
            [libnbd, qemu],
            [client == "client"; 2],
            "{client}: {}",
            rig.log()
        );
    }
    assert!(!gets_in(format!("nbdinfo --size nbd://127.0.0.1:{port}")));
    assert!(!gets_in(format!("qemu-img info nbd://127.0.0.1:{port}")));
    server.stop();
    for cause in ["no certificates", "BadSignature", "Revoked"] {
        assert!(rig.log().contains(cause), "{cause}: {}", rig.log());
    }
}

#[test]
fn tls_1_2_gets_the_cipher_that_lets_a_session_last() {
    let client = "
import socket, ssl, struct, sys
plain = socket.create_connection(('127.0.0.1', int(sys.argv[1])))
plain.recv(18, socket.MSG_WAITALL)
plain.sendall(struct.pack('>I8sII', 1, b'IHAVEOPT', 5, 0))
plain.recv(20, socket.MSG_WAITALL)
context = ssl.create_default_context(cafile='ours.pem')
context.load_cert_chain('client/client-cert.pem', 'client/client-key.pem')
context.maximum_version = ssl.TLSVersion.TLSv1_2
context.set_ciphers('AESGCM:CHACHA20')
cipher = context.wrap_socket(plain, server_hostname='127.0.0.1').cipher()
assert 'CHACHA20' in cipher[0], cipher
";
    let rig = certified();
    let (server, port) = serve(&rig);
    fs::write(rig.path("client.py"), client).unwrap();
    rig.ok(&format!("python3 client.py {port}"));
    server.stop();
}

#[test]
fn a_bad_directory_is_refused_with_the_name_of_the_file() {
    let rig = certified();
    let serve = format!("serve --listen 0 --tls-certificates server {ALL}");
    let garbled = |kind| format!("-----BEGIN {kind}-----\nAAAA\n-----END {kind}-----\n");
    for (name, kind) in [
        ("server/ca-cert.pem", "CERTIFICATE"),
        ("server/server-cert.pem", "CERTIFICATE"),
        ("server/server-key.pem", "PRIVATE KEY"),
    ] {
        fs::rename(rig.path(name), rig.path("good")).unwrap();
        rig.refuses(2, &serve, &format!("{name}: No such file"));
        for bad in ["text".into(), garbled(kind)] {
            fs::write(rig.path(name), bad).unwrap();
            rig.refuses(2, &serve, name);
        }
        fs::rename(rig.path("good"), rig.path(name)).unwrap();
    }
    fs::write(rig.path("server/ca-crl.pem"), garbled("X509 CRL")).unwrap();
    rig.refuses(2, &serve, "server/ca-crl.pem");
    fs::remove_file(rig.path("server/ca-crl.pem")).unwrap();
    fs::copy(
        rig.path("client/client-key.pem"),
        rig.path("server/server-key.pem"),
    )
    .unwrap();
    rig.refuses(2, &serve, "not the key of server-cert.pem");
    let no_port = format!("serve --socket s --tls-certificates server {ALL}");
    rig.refuses(2, &no_port, "--listen");
}
