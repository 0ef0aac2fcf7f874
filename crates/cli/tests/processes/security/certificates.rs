//! `skerry cert create`, and the files that it makes.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::certs;
use crate::cluster::{Cluster, eventually};
use crate::program::run;

#[test]
fn keys_are_private_and_nothing_is_replaced_unasked() {
    let cluster = Cluster::builder().nodes(1).secure().prepare();
    let path = |name: &str| certs(&cluster).join(name);
    let files = || ["ca.crt", "node.crt", "admin.crt"].map(|name| fs::read(path(name)).unwrap());
    for name in ["ca.key", "node.key", "admin.key"] {
        let mode = path(name).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{name}");
    }

    let first = files();
    cluster.ok(&["cert", "create", "--host", "127.0.0.1"]);
    assert_eq!(files(), first);
    cluster.ok(&["cert", "create", "--host", "localhost", "::1", "--renew"]);
    assert!(files()[0] == first[0] && files()[1] != first[1]);

    let create = |flags: &[&str]| cluster.run(&[&["cert", "create"], flags].concat());
    create(&[]).fails(2, &["--host"]);
    create(&["--host", "db1:7400"]).fails(2, &["no port"]);
    create(&["--user", "node"]).fails(2, &["reserved"]);
    create(&["--user", "../ann"]).fails(2, &["letters"]);
    fs::remove_file(path("ca.key")).unwrap();
    create(&["--user", "ann"]).fails(2, &["ca.key"]);
}

#[test]
fn a_node_does_not_start_with_an_open_key_a_wrong_key_or_a_clients_certificate() {
    let cluster = Cluster::builder().nodes(1).secure().prepare();
    let path = |name: &str| certs(&cluster).join(name);
    let start = || run(&mut cluster.start_command(0), b"");

    fs::set_permissions(path("node.key"), Permissions::from_mode(0o644)).unwrap();
    start().fails(2, &["node.key", "chmod 600"]);

    fs::copy(path("admin.key"), path("node.key")).unwrap();
    start().fails(2, &["node.key", "must be the key of"]);

    fs::copy(path("admin.crt"), path("node.crt")).unwrap();
    start().fails(2, &["node.crt", "common name"]);
}

#[test]
fn a_running_node_takes_up_a_new_authority_and_ignores_a_broken_file() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    cluster.ok(&["put", "key", "value"]);
    let [old, new] = ["old", "new"].map(|name| cluster.scratch().join(name));
    let names = ["ca.crt", "node.crt", "node.key", "admin.crt", "admin.key"];
    let get = |directory: &std::path::Path| {
        let flags = [
            "--timeout",
            "2s",
            "--certs-dir",
            directory.to_str().unwrap(),
        ];
        cluster.run(&[&flags[..], &["get", "key"]].concat())
    };

    fs::create_dir(&old).unwrap();
    for name in names {
        fs::copy(certs(&cluster).join(name), old.join(name)).unwrap();
    }
    fs::write(certs(&cluster).join("node.crt"), "half written").unwrap();
    eventually("the node to notice, and serve on", || {
        let noticed = cluster.nodes[0]
            .log()
            .contains("keeping the old certificates");
        (get(&old).stdout == "value" && noticed).then_some(())
    });

    let flag = new.to_str().unwrap();
    cluster.ok(&["cert", "create", "--certs-dir", flag, "--host", "127.0.0.1"]);
    for name in names {
        fs::copy(new.join(name), certs(&cluster).join(name)).unwrap();
    }
    eventually("the new CA", || (get(&new).stdout == "value").then_some(()));
    get(&old).fails(3, &["TLS failed"]);
}
