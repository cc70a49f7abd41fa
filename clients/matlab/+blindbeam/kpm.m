function answer = kpm(url, varargin)
%KPM Read the running counters of a cell's users, flows and slices.
%   ANSWER = blindbeam.kpm(URL) has slots, slot_ms, users and slices, as GET /kpm gives them, such as
%   ANSWER.users.ue1.flows.game.delivered_bytes. In a name, a dot becomes an underscore: DRB_UEThpDl.
%   Two readings give rates. The name-value pair 'cell_id' names the cell.

answer = blindbeam.request(url, 'GET', '/kpm', cell2struct(varargin(2:2:end), varargin(1:2:end), 2));
end
