//! A Redis cluster on loopback, which a test can make fail over and move its slots.

use anyhow::{Context, Result};
use rustix::process::Signal;

use crate::guest::wait_until;
use crate::redis::Redis;

const SLOTS: [[&str; 2]; 3] = [["0", "5000"], ["5001", "10000"], ["10001", "16383"]];

/// Three primaries that share the slots.
pub struct Cluster {
    /// The nodes that began as primaries, and then the replica of each, if they have any.
    pub nodes: Vec<Redis>,
}

impl Cluster {
    /// Starts one, whose nodes give up on each other after `timeout_ms`.
    pub fn start(has_replicas: bool, timeout_ms: u64) -> Result<Self> {
        let options = format!(
            "--cluster-enabled yes --cluster-port {{port}} --cluster-node-timeout {timeout_ms} \
             --cluster-replica-validity-factor 0 --repl-diskless-sync-delay 0 \
             --cluster-allow-replica-migration no"
        );
        let options = Vec::from_iter(options.split_whitespace());
        let count = SLOTS.len() * (1 + usize::from(has_replicas));
        let nodes = (0..count)
            .map(|_| Redis::start(&options))
            .collect::<Result<Vec<_>>>()?;
        let (port, bus) = (nodes[0].port.to_string(), nodes[0].other_port.to_string());
        for (epoch, (node, [first, last])) in (1..).zip(nodes.iter().zip(SLOTS)) {
            node.cli(&["cluster", "set-config-epoch", &format!("{epoch}")])?;
            node.cli(&["cluster", "addslotsrange", first, last])?;
        }
        for node in &nodes[1..] {
            node.cli(&["cluster", "meet", "127.0.0.1", &port, &bus])?;
        }
        for (replica, primary) in nodes.iter().skip(SLOTS.len()).zip(&nodes) {
            let id = id_of(primary)?;
            wait_until("the replica knows its primary", || {
                Ok(replica.cli(&["cluster", "replicate", &id])? == "OK")
            })?;
        }
        let cluster = Self { nodes };
        cluster.wait_until_whole()?;
        Ok(cluster)
    }

    /// Waits until every node knows all others and all slots, and every replica is in step.
    pub fn wait_until_whole(&self) -> Result<()> {
        let replicas = self.nodes.len() - SLOTS.len();
        wait_until("the cluster is whole", || {
            let mut online = 0;
            for node in &self.nodes {
                let known = node.cli(&["cluster", "nodes"])?;
                if !node.cli(&["cluster", "info"])?.contains("cluster_state:ok")
                    || known.matches("slave").count() != replicas
                    || known.contains("fail")
                {
                    return Ok(false);
                }
                let replication = node.cli(&["info", "replication"])?;
                online += replication.matches("state=online").count();
                online += replication.matches("master_link_status:up").count();
            }
            Ok(online == 2 * replicas)
        })
    }

    /// The one that is the primary now, of the node `pair` and its first replica. Also returns the other.
    pub fn roles(&self, pair: usize) -> Result<(usize, usize)> {
        let is_primary = self.nodes[pair].cli(&["role"])?.starts_with("master");
        let other = pair + SLOTS.len();
        Ok(if is_primary {
            (pair, other)
        } else {
            (other, pair)
        })
    }

    /// Kills a pair's primary, and waits until its replica has taken over. Returns the dead node.
    pub fn fail_over(&self, pair: usize) -> Result<usize> {
        let (primary, replica) = self.roles(pair)?;
        self.nodes[primary].signal(Signal::KILL)?;
        wait_until("the replica takes over", || {
            Ok(self.nodes[replica].cli(&["role"])?.starts_with("master"))
        })?;
        Ok(primary)
    }

    /// Moves the keys of one primary to another, and leaves their slots half moved. Returns those.
    pub fn begin_move(&self, from: usize, to: usize) -> Result<Vec<String>> {
        let (from, to) = (&self.nodes[from], &self.nodes[to]);
        let (from_id, to_id, port) = (id_of(from)?, id_of(to)?, to.port.to_string());
        let mut slots = Vec::new();
        for key in from.cli(&["keys", "*"])?.lines() {
            let slot = from.cli(&["cluster", "keyslot", key])?;
            to.cli(&["cluster", "setslot", &slot, "importing", &from_id])?;
            from.cli(&["cluster", "setslot", &slot, "migrating", &to_id])?;
            for key in from
                .cli(&["cluster", "getkeysinslot", &slot, "100"])?
                .lines()
            {
                from.cli(&["migrate", "127.0.0.1", &port, key, "0", "60000"])?;
            }
            slots.push(slot);
        }
        Ok(slots)
    }

    /// Gives half-moved slots to their new owner.
    pub fn finish_move(&self, slots: &[String], from: usize, to: usize) -> Result<()> {
        let id = id_of(&self.nodes[to])?;
        for slot in slots {
            for node in [to, from] {
                self.nodes[node].cli(&["cluster", "setslot", slot, "node", &id])?;
            }
        }
        Ok(())
    }

    /// How often a node has answered with this error.
    pub fn errors(&self, node: usize, code: &str) -> Result<u64> {
        let stats = self.nodes[node].cli(&["info", "errorstats"])?;
        let prefix = format!("errorstat_{code}:count=");
        let count = stats.lines().find_map(|line| line.strip_prefix(&prefix));
        count.unwrap_or("0").trim().parse().context("no count")
    }
}

fn id_of(node: &Redis) -> Result<String> {
    node.cli(&["cluster", "myid"])
}
