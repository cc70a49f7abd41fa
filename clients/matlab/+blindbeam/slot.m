function [answer, beams] = slot(url, number, beams, varargin)
%SLOT Report buffers and acks, and get one slot's grants with their weights.
%   [ANSWER, BEAMS] = blindbeam.slot(URL, NUMBER, BEAMS) plans a slot with full buffers. BEAMS keeps the
%   cell's beam sets from call to call, so that each is sent once. Start with [].
%
%   Name-value pairs add any field of POST /slot, such as 'cell_id', 'snr_db' or 'policy', and these:
%     'buffers'  the bytes waiting: {'ue1', 15000; 'ue2', 300}, a containers.Map or a struct. In place
%                of a number, a struct gives each flow's: its bytes, or a struct of bytes and waited_ms.
%     'weights'  factors on the users' priorities, in the same forms.
%     'acks'     a struct array with slot, user_id, private and, where a common block was sent, common.
%                Where dtx is true the user never got the grant, and private and common are not sent.
%
%   ANSWER.allocations is a struct array with first_rb (from 0), num_rbs, beams (the set's id) and
%     grants  a struct array with user_id, harq, transmission, mcs, layers and tb_bits, and for the
%             DCI dci_mcs, rv, ndi and dmrs_ports, and flows, a struct of the bytes of each;
%     common  [], or mcs, layers, tb_bits, dmrs_ports and shares, each grant's bits of the common block;
%     W       antennas x (1 + grants) x 2, as in blindbeam.precoder: the common beam, then each grant's,
%             with a page for each layer. What is not sent in this slot is zeros.
%
%   ANSWER.dropped is a struct array of the transport blocks given up, with user_id, harq, tb_bits and
%   reason. ANSWER.replayed is true if the slot's number was a recent one, and only acks were applied. BEAMS
%   follows ANSWER.epoch, so it stays right when the service restarts.

body = blindbeam.internal.slot_fields(cell2struct(varargin(2:2:end), varargin(1:2:end), 2), beams);
body.slot = number;
[answer, text] = blindbeam.request(url, 'POST', '/slot', struct(), body);
[answer, beams] = blindbeam.internal.take_sets(answer, beams);
answer.allocations = blindbeam.internal.weighted(answer.allocations, beams, blindbeam.internal.shares(text));
beams.sets = beams.sets(ismember([beams.sets.id], answer.keep_beams));
end
