package consensus

import (
	"slices"

	"github.com/hashicorp/raft"
)

func (r *Node) servers() []raft.Server { return r.raft.GetConfiguration().Configuration().Servers }

// Voters returns the sorted ids of those that Raft counts as voters.
func (r *Node) Voters() (ids []string) {
	for _, server := range r.servers() {
		if server.Suffrage == raft.Voter {
			ids = append(ids, string(server.ID))
		}
	}
	slices.Sort(ids)
	return ids
}

// Learner returns the node that is catching up to become a voter, or "". There must never be more than
// one: older releases take it for a voter, and only then do their majorities still overlap Raft's.
func (r *Node) Learner() string {
	for _, server := range r.servers() {
		if server.Suffrage != raft.Voter {
			return string(server.ID)
		}
	}
	return ""
}

// replicatesTo reports whether the node is the leader in a term, and sends its log to another.
func (r *Node) replicatesTo(term uint64, id raft.ServerID) bool {
	return r.IsLeaderIn(term) &&
		slices.ContainsFunc(r.servers(), func(server raft.Server) bool { return server.ID == id })
}

// AddLearner has the leader send its log to a member, which gets no vote. It returns the index of that change.
func (r *Node) AddLearner(id string) (index uint64, err error) {
	added := r.raft.AddNonvoter(raft.ServerID(id), raft.ServerAddress(id), 0, enqueueTimeout)
	if err := r.await(added); err != nil {
		return 0, err
	}
	return added.Index(), nil
}

// AddVoter gives a member a vote at once, so it should be a learner that has caught up.
func (r *Node) AddVoter(id string) error {
	return r.await(r.raft.AddVoter(raft.ServerID(id), raft.ServerAddress(id), 0, enqueueTimeout))
}

// Remove takes a voter or a learner out of Raft.
func (r *Node) Remove(id string) error {
	return r.await(r.raft.RemoveServer(raft.ServerID(id), 0, enqueueTimeout))
}

// TransferLeadership makes another voter the leader.
func (r *Node) TransferLeadership(id string) error {
	return r.await(r.raft.LeadershipTransferToServer(raft.ServerID(id), raft.ServerAddress(id)))
}
